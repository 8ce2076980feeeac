#!/bin/sh
# Installs, upgrades or removes NetFS as a pair of systemd services.
set -eu
umask 022
cd "$(dirname "$0")"
PATH=$PATH:/usr/sbin:/sbin

PREFIX=${PREFIX:-/usr/local}
CONFIG=/etc/netfs
DEFAULT_ROOT=/srv/netfs
DEFAULT_MOUNT_POINT=/mnt/netfs
export PREFIX

usage() {
  cat <<END
Usage: sudo ./install.sh [--uninstall]

Builds NetFS and installs its commands, man pages and systemd units under PREFIX ($PREFIX).
The first run also makes the netfs account, $DEFAULT_ROOT, and settings and a key in $CONFIG.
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
  is_recent='process.exit(parseInt(process.versions.node) < 20 ? 1 : 0)'
  if node -e "$is_recent" 2>/dev/null; then return; fi
  if [ -n "${SUDO_USER:-}" ]; then
    user_node=$(runuser -l "$SUDO_USER" -c 'bash -ic "command -v node"' 2>/dev/null </dev/null | tail -n 1)
    if [ -x "$user_node" ]; then PATH=${user_node%/*}:$PATH; fi
  fi
  node -e "$is_recent" 2>/dev/null ||
    fail 1 "Node 20 or later is needed. Install it or, if you have it, run: sudo env \"PATH=\$PATH\" ./install.sh"
}

# As the checkout's owner, so that no files of root's stay in it.
build() {
  sh src/setup/system-packages.sh build
  owner=$(stat -c %U .)
  if [ "$owner" != root ] && [ "$owner" = "${SUDO_USER:-}" ] && [ -z "$(find . -user root -print -quit)" ]; then
    runuser -u "$owner" -- env "PATH=$PATH" make --no-print-directory
  else
    make --no-print-directory
  fi
}

make_account() {
  if getent passwd netfs >/dev/null; then return; fi
  if getent group netfs >/dev/null; then group=--gid=netfs; else group=--user-group; fi
  useradd --system "$group" --no-create-home --home-dir "$DEFAULT_ROOT" \
    --shell "$(command -v nologin)" --comment 'NetFS server' netfs
}

# Each default is made only while the settings still name it.
settings_name() { grep -qsF "\"$1\"" "$CONFIG"/*.toml; }

make_defaults() {
  if settings_name "$DEFAULT_ROOT" && [ ! -e "$DEFAULT_ROOT" ]; then
    install -d -o netfs -g "$(id -g netfs)" -m 755 "$DEFAULT_ROOT"
    echo "NetFS exports this directory. To export another, set root in $CONFIG/server.toml." >"$DEFAULT_ROOT/README"
    chown --no-dereference netfs: "$DEFAULT_ROOT/README"
  fi
  # The table first, because a look at a mount whose server is away would wait.
  if settings_name "$DEFAULT_MOUNT_POINT" && ! grep -q " $DEFAULT_MOUNT_POINT " /proc/self/mounts; then
    mkdir -p "$DEFAULT_MOUNT_POINT"
  fi
  if [ ! -e "$CONFIG/key" ] && [ ! -L "$CONFIG/key" ]; then "$PREFIX/bin/netfs" keygen "$CONFIG/key" >/dev/null; fi
}

give_mount_to_sudo_user() {
  case ${SUDO_USER:-root} in root | *[!A-Za-z0-9_.@-]*) return ;; esac
  sed -i "s/^#user = .*/user = \"$SUDO_USER\"/" "$CONFIG/client.toml"
}

print_next_steps() {
  cat <<END

$("$PREFIX/bin/netfs" --version) is installed. Next:

On the server
  1. Set root in $CONFIG/server.toml to the directory to export ($DEFAULT_ROOT at first).
  2. sudo systemctl enable --now netfs-server

On each client, after running this script there too
  1. Carry the server's key over, in place of the client's own:
       ssh -t SERVER 'sudo install -m 600 -o "\$USER" $CONFIG/key netfs.key'
       scp -p SERVER:netfs.key . && ssh SERVER rm netfs.key
       sudo install -m 600 netfs.key $CONFIG/key && rm netfs.key
  2. Set server in $CONFIG/client.toml, and check user (whose mount it is) and mountPoint ($DEFAULT_MOUNT_POINT).
  3. sudo systemctl enable --now netfs-client

To try both on this machine, skip the edits and the key.
To allow writing, set readWrite = true in $CONFIG/server.toml, then: sudo systemctl reload netfs-server
If something is wrong: sudo netfs doctor
To remove NetFS: sudo $PREFIX/lib/netfs/install.sh --uninstall
END
}

install_netfs() {
  [ -f Makefile ] || fail 2 'this copy can only --uninstall. To upgrade, run install.sh in a checkout.'
  find_node
  build
  if [ -e "$CONFIG/client.toml" ]; then had_client_settings=true; else had_client_settings=false; fi
  sh src/setup/files.sh install
  $had_client_settings || give_mount_to_sudo_user
  make_account
  make_defaults
  if systemd_is_running; then
    systemctl daemon-reload
    # Mounts ride out a server's restart. A client's restart would break the files open on its mount.
    systemctl try-restart 'netfs-server*.service' ||
      fail 1 'the new server did not start. See: journalctl -u "netfs-server*"'
  fi
  print_next_steps
  if systemd_is_running && systemctl --quiet is-active 'netfs-client*.service'; then
    echo "Running mounts keep the old release until: sudo systemctl restart 'netfs-client*'"
  fi
}

uninstall_netfs() {
  if systemd_is_running; then
    systemctl stop 'netfs-client*.service'
    systemctl stop 'netfs-server*.service'
    systemctl reset-failed 'netfs-client*.service' 'netfs-server*.service'
  fi
  rm -f /etc/systemd/system/*.wants/netfs-client*.service /etc/systemd/system/*.wants/netfs-server*.service
  sh src/setup/files.sh remove
  rm -rf /var/cache/netfs/blocks-1
  if [ -d /var/cache/netfs ]; then rmdir --ignore-fail-on-non-empty /var/cache/netfs; fi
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
$action
