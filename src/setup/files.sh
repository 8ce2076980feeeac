#!/bin/sh
# Lays out or removes the installed files under $DESTDIR$PREFIX, from a built checkout.
# Usage: files.sh install|install-program|remove
# install-program leaves out the settings. NETFS_NODE names a Node to install with them, in place of the one that runs here.
set -eu
umask 022
cd "$(dirname "$0")/../.."

destdir=${DESTDIR:-}
prefix=${PREFIX:-/usr/local}
prefix=${prefix%/}
home=$prefix/lib/netfs
units=$prefix/lib/systemd/system
bash_completions=$prefix/share/bash-completion/completions
commands='netfs netfs_client netfs_server'
unit_files='netfs-server.service netfs-server@.service netfs-servers.target netfs-client.service netfs-client@.service
  netfs-mounted@.target netfs-mounts.service user@.service.d/10-netfs.conf plocate-updatedb.service.d/10-netfs.conf'

case $prefix in
  [!/]* | *[!A-Za-z0-9_./+-]*)
    echo "netfs: PREFIX must be an absolute path of letters, digits and _./+-, not '$prefix'." >&2
    exit 2
    ;;
esac

# mount(8) looks only in /sbin. A package for a merged /usr has to spell that /usr/sbin.
helper=/sbin/mount.netfs
if [ -L /sbin ]; then helper=$(readlink -f /sbin)/mount.netfs; fi
sleep_hook=/lib/systemd/system-sleep/netfs
if [ -L /lib ]; then sleep_hook=$(readlink -f /lib)/systemd/system-sleep/netfs; fi
# systemd looks under no other prefix.
if [ -z "$destdir" ] && [ "$prefix" != /usr ] && [ "$prefix" != /usr/local ]; then units=/etc/systemd/system; fi

# An ordinary user's install into their own prefix leaves the system's places alone.
is_system_wide() { [ -n "$destdir" ] || [ "$(id -u)" = 0 ]; }

copy_program() {
  target=$1
  # The packages that the commands need, less their sources, documents and binaries for other systems.
  modules=$(node -p "Object.entries(require('./package-lock.json').packages)
    .filter(([path, { dev, devOptional }]) => path && !dev && !devOptional && fs.existsSync(path))
    .map(([path]) => path).join(' ')")
  # shellcheck disable=SC2086 # One word for each package.
  tar -c --exclude-from=src/setup/unshipped.txt package.json LICENSE dist etc/*.toml src/setup/configure.sh src/setup/units.sh $modules |
    tar -x -C "$target" --no-same-owner
  find "$target" -type d -empty -delete
  chmod -R u=rwX,go=rX "$target"

  # Units and mount(8) have no useful PATH, and a Node in someone's home may go away.
  node=${NETFS_NODE:-$(node -p process.execPath)}
  is_ours=${NETFS_NODE:+yes}
  case $node in "$PWD"/*) is_ours=yes ;; esac
  case $is_ours$node in
    /usr/* | /bin/* | /opt/*) ;;
    *)
      install -m 755 "$node" "$target/netfs-node"
      node=$home/netfs-node
      ;;
  esac
  for name in $commands mount.netfs netfs-unit; do
    printf '%s\n' "#!$node" "require('./dist/cli/bin/$name.js');" >"$target/$name"
    chmod 755 "$target/$name"
  done

  # So that --uninstall needs no checkout either.
  install -D -m 644 src/setup/files.sh "$target/src/setup/files.sh"
  sed "s|{PREFIX:-/usr/local}|{PREFIX:-$prefix}|" install.sh >"$target/install.sh"
  chmod 755 "$target/install.sh"
}

install_program() {
  # Swapped in whole, so that a failure leaves the old release, and no stale file stays.
  rm -rf "$destdir$home.new" "$destdir$home.old"
  mkdir -p "$destdir$home.new" "$destdir$prefix/bin"
  copy_program "$destdir$home.new"
  if [ -e "$destdir$home" ]; then mv "$destdir$home" "$destdir$home.old"; fi
  mv "$destdir$home.new" "$destdir$home"
  rm -rf "$destdir$home.old"
  for name in $commands; do ln -sfn "../lib/netfs/$name" "$destdir$prefix/bin/$name"; done
}

install_documents() {
  for page in docs/man/*.[1-8]; do
    install -D -m 644 "$page" "$destdir$prefix/share/man/man${page##*.}/${page##*/}"
  done
  install -D -m 644 -t "$destdir$prefix/share/doc/netfs" docs/*.md etc/*.toml
  install -D -m 644 etc/completion/_netfs "$destdir$prefix/share/zsh/site-functions/_netfs"
  for name in $commands; do install -D -m 644 etc/completion/netfs.bash "$destdir$bash_completions/$name"; done
}

install_system_files() {
  mkdir -p "$destdir${helper%/*}"
  for unit in $unit_files; do
    mkdir -p "$(dirname "$destdir$units/$unit")"
    sed "s|/usr/local/|$prefix/|" "systemd/$unit" >"$destdir$units/$unit"
  done
  install -D -m 755 systemd/netfs-sleep.sh "$destdir$sleep_hook"
  ln -sfn "$home/mount.netfs" "$destdir$helper"
}

install_settings() {
  mkdir -p "$destdir/etc/netfs"
  for config in etc/*.toml; do
    target=$destdir/etc/netfs/${config##*/}
    if [ ! -e "$target" ] && [ ! -L "$target" ]; then install -m 644 "$config" "$target"; fi
  done
}

remove_all() {
  rm -rf "$destdir$home" "$destdir$prefix/share/doc/netfs"
  for name in $commands; do rm -f "$destdir$prefix/bin/$name" "$destdir$prefix/share/man/man1/$name.1" "$destdir$bash_completions/$name"; done
  rm -f "$destdir$prefix/share/man/man8/mount.netfs.8" "$destdir$prefix/share/zsh/site-functions/_netfs"
  if is_system_wide; then
    for unit in $unit_files; do
      rm -f "$destdir$units/$unit"
      case $unit in */*) rmdir "$destdir$units/${unit%/*}" 2>/dev/null || true ;; esac
    done
    rm -f "$destdir$helper" "$destdir$sleep_hook"
  fi
}

case ${1:-} in
  install | install-program)
    install_program
    install_documents
    if is_system_wide; then install_system_files; fi
    if is_system_wide && [ "$1" = install ]; then install_settings; fi
    ;;
  remove) remove_all ;;
  *)
    echo 'Usage: files.sh install|install-program|remove' >&2
    exit 2
    ;;
esac
