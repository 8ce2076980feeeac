# shellcheck shell=bash
# Bash completion for netfs, netfs_client and netfs_server. Commands and flags come from --help, so none is missing.

_netfs_help() { "$@" --help 2>/dev/null; }

_netfs() {
  local program=$1 word=$2 command=() choices
  if [[ ${program##*/} == netfs ]] && ((COMP_CWORD > 1)); then command=("${COMP_WORDS[1]}"); fi
  # Bash makes a word of its own of the equals sign.
  if [[ ${3:-} == --keep || (${3:-} == = && ${COMP_WORDS[COMP_CWORD - 2]} == --keep) ]]; then
    word=${word#=} choices='mine theirs both'
  elif [[ $word == -* ]]; then
    choices=$(_netfs_help "$program" "${command[@]}" | sed -nE 's/^  (-., )?(--[a-z-]+).*/\2/p')
  elif [[ ${command[*]} == set && $word != = && ${3:-} != = ]] && ((COMP_CWORD > 2)); then
    choices=$(_netfs_help "$program" set | grep -E '^ ( [a-zA-Z]+=)+$')
    compopt -o nospace 2>/dev/null
  elif [[ ${program##*/} == netfs ]] && ((COMP_CWORD == 1)); then
    choices=$(_netfs_help "$program" | sed -nE '/^Commands:/,/^$/s/^  ([a-z]+).*/\1/p')
  fi
  mapfile -t COMPREPLY < <(compgen -W "${choices:-}" -- "$word")
}

# Anything else is a path.
complete -o default -F _netfs netfs netfs_client netfs_server
