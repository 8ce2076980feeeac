#!/bin/sh
# Installs, upgrades or removes NetFS as a pair of systemd services.
set -eu
umask 022
cd "$(dirname "$0")"
PATH=$PATH:/usr/sbin:/sbin

PREFIX=${PREFIX:-/usr/local}
CONFIG=/etc/netfs
export PREFIX

usage() {
  cat <<END
Usage: sudo ./install.sh [--uninstall]

Builds NetFS and installs its commands, man pages and systemd units under PREFIX ($PREFIX).
The first run also makes the netfs account, /srv/netfs, and settings and a key in $CONFIG.
A later run upgrades, and never replaces settings or a key.

  --uninstall  stop and remove NetFS; settings, keys and data stay
END
}

fail() {
  echo "install.sh: $2" >&2
  exit "$1"
}

systemd_is_running() { [ -d /run/systemd/system ]; }

# sudo resets PATH, which hides a Node that nvm or the like put in the user's home.
find_node() {
  if node -e 'process.exit(parseInt(process.versions.node) < 20 ? 1 : 0)' 2>/dev/null; then return; fi
  if [ -n "${SUDO_USER:-}" ]; then
    user_node=$(runuser -l "$SUDO_USER" -c 'bash -ic "command -v node"' 2>/dev/null </dev/null | tail -n 1)
    if [ -x "$user_node" ]; then PATH=${user_node%/*}:$PATH; fi
  fi
  # In case that one is too old as well.
  sh src/setup/system-packages.sh download
}

# So that no files of root's stay in the checkout.
as_owner() {
  owner=$(stat -c %U .)
  if [ "$owner" != root ] && [ "$owner" = "${SUDO_USER:-}" ] && [ -z "$(find . -user root -print -quit)" ]; then
    runuser -u "$owner" -- env "PATH=$PATH" "$@"
  else
    "$@"
  fi
}

build() {
  find_node
  PATH=$PWD/.node/bin:$PATH
  as_owner sh src/setup/ensure-node.sh
  hash -r
  sh src/setup/system-packages.sh build
  as_owner make --no-print-directory
}

print_next_steps() {
  cat <<END

$("$PREFIX/bin/netfs" --version) is installed. Next:

  sudo netfs share DIR --read-write     on the machine that has the files; it prints the next line
  sudo netfs join netfs://... DIR       on the other, after running this script there too

If something is wrong: sudo netfs doctor
To remove NetFS: sudo $PREFIX/lib/netfs/install.sh --uninstall
END
}

install_netfs() {
  [ -f Makefile ] || fail 2 'this copy can only --uninstall. To upgrade, run install.sh in a checkout.'
  build
  sh src/setup/files.sh install-program
  sh "$PREFIX/lib/netfs/src/setup/configure.sh" || exit 1
  print_next_steps
}

uninstall_netfs() {
  if systemd_is_running; then sh src/setup/units.sh stop; fi
  rm -f /etc/systemd/system/*.wants/netfs-client*.service /etc/systemd/system/*.wants/netfs-server*.service
  sh src/setup/files.sh remove
  rm -rf /var/cache/netfs/blocks-1 /var/cache/netfs/mounts/*/blocks-1
  if [ -d /var/cache/netfs ]; then find /var/cache/netfs -type d -empty -delete; fi
  if systemd_is_running; then systemctl daemon-reload; fi
  echo "NetFS is removed. $CONFIG, the exported data and the netfs account remain."
}

case "$*" in
  '') action=install_netfs ;;
  --uninstall) action=uninstall_netfs ;;
  -h | --help) usage && exit ;;
  *) fail 2 'the only option is --uninstall. See ./install.sh --help' ;;
esac
[ "$(id -u)" = 0 ] || fail 1 "this needs root. Run: sudo ./install.sh $*"
[ -z "${DESTDIR:-}" ] || fail 2 'DESTDIR is for packagers. Run: make install DESTDIR=...'
if [ -e /usr/lib/netfs/netfs ] && [ ! -e /usr/lib/netfs/install.sh ]; then
  fail 1 'NetFS is installed as a package. Upgrade or remove it with the package manager.'
fi
$action
