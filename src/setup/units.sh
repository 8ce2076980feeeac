#!/bin/sh
# What an upgrade and a removal do to the running units, for install.sh and the packages alike.
# Usage: units.sh upgrade|stop [COMMAND], where the command restarts and stops units in place of systemctl.
set -eu
invoke=${2:-systemctl}

# By name, because a policy may allow one unit and not another.
units_in() { systemctl list-units --plain --no-legend --full --state="$1" "$2" | cut -d ' ' -f 1; }
running() { units_in active,activating,reloading,deactivating "$1"; }

upgrade() {
  # A client's restart would break the files open on its mount.
  # One of release 0.1.0 lacks its place in the order at shutdown. deb-systemd-invoke does not `start` a target.
  for unit in $(units_in active 'netfs-client*.service'); do
    "$invoke" reload-or-restart "netfs-mounted@$unit.target" || true
  done
  # Mounts ride out a server's restart.
  status=0
  for unit in $(running 'netfs-server*.service'); do "$invoke" try-restart "$unit" || status=1; done
  return $status
}

stop() {
  # Clients first, so that they can still deliver their changes to a server on this machine.
  for pattern in 'netfs-client*.service' netfs-mounts.service 'netfs-mounted@*.target' 'netfs-server*.service'; do
    for unit in $(running "$pattern"); do "$invoke" stop "$unit"; done
  done
  systemctl reset-failed 'netfs-client*.service' 'netfs-server*.service'
}

case ${1:-} in
  upgrade) upgrade ;;
  stop) stop ;;
  *) echo 'Usage: units.sh upgrade|stop [COMMAND]' >&2 && exit 2 ;;
esac
