#!/bin/sh
# Makes a machine ready once the files are installed, for install.sh and the packages alike. It replaces nothing.
# Usage: configure.sh [COMMAND], where the command restarts units in place of systemctl.
set -eu
umask 022
cd "$(dirname "$0")/../.."
PATH=$PATH:/usr/sbin:/sbin

CONFIG=/etc/netfs
DEFAULT_ROOT=/srv/netfs
DEFAULT_MOUNT_POINT=/mnt/netfs

is_missing() { [ ! -e "$1" ] && [ ! -L "$1" ]; }

make_settings() {
  mkdir -p $CONFIG
  if is_missing $CONFIG/server.toml; then install -m 644 etc/server.toml $CONFIG; fi
  is_missing $CONFIG/client.toml || return 0
  install -m 644 etc/client.toml $CONFIG
  case ${SUDO_USER:-root} in root | *[!A-Za-z0-9_.@-]*) return ;; esac
  sed -i "/^#user = /a user = \"$SUDO_USER\"" $CONFIG/client.toml
}

make_account() {
  if getent passwd netfs >/dev/null; then return; fi
  if getent group netfs >/dev/null; then group=--gid=netfs; else group=--user-group; fi
  useradd --system "$group" --no-create-home --home-dir $DEFAULT_ROOT \
    --shell "$(command -v nologin)" --comment 'NetFS server' netfs
}

# Each default is made only while the settings still name it.
settings_name() { grep -qsF "\"$1\"" $CONFIG/*.toml; }

make_defaults() {
  if settings_name $DEFAULT_ROOT && [ ! -e $DEFAULT_ROOT ]; then
    install -d -o netfs -g "$(id -g netfs)" -m 755 $DEFAULT_ROOT
    echo "NetFS exports this directory. To export another, set root in $CONFIG/server.toml." >$DEFAULT_ROOT/README
    chown --no-dereference netfs: $DEFAULT_ROOT/README
  fi
  # The table first, because a look at a mount whose server is away would wait.
  if settings_name $DEFAULT_MOUNT_POINT && ! grep -q " $DEFAULT_MOUNT_POINT " /proc/self/mounts; then
    mkdir -p $DEFAULT_MOUNT_POINT
  fi
  if is_missing $CONFIG/key; then ./netfs keygen $CONFIG/key >/dev/null; fi
}

# An installation under another prefix has left links to units that are gone.
mend_enabled_units() {
  for link in /etc/systemd/system/*.wants/netfs-*.service; do
    if [ -L "$link" ] && [ ! -e "$link" ]; then systemctl --quiet reenable "${link##*/}" || true; fi
  done
}

make_settings
make_account
make_defaults
# A later run would keep a file that a power cut had left empty.
find $CONFIG/ -maxdepth 1 -type f -exec sync /etc $CONFIG {} +
mend_enabled_units
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload
  sh src/setup/units.sh upgrade "$@" || {
    echo 'netfs: the new server did not start. See: netfs status' >&2
    exit 3
  }
  if systemctl --quiet is-active 'netfs-client*.service'; then
    echo "Running mounts keep the old release until: sudo systemctl restart 'netfs-client*'"
  fi
fi
