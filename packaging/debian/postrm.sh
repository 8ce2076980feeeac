#!/bin/sh
set -eu

STATE=/var/lib/netfs
CACHE=/var/cache/netfs
DEFAULT_ROOT=/srv/netfs

remove_if_empty() { rmdir "$@" 2>/dev/null || true; }

# What the server lacks stays: journals, pins with undelivered changes, and rescued files.
purge_client_state() {
  for flag in "$STATE"/pins/*/undelivered; do
    if [ -r "$flag" ] && ! grep -q 1 "$flag"; then rm -rf "${flag%/*}"; fi
  done
  rm -rf $STATE/shown $STATE/clients-1 $STATE/servers $CACHE/blocks-1 $CACHE/mounts/*/blocks-1
  remove_if_empty $STATE/journals $STATE/pins $STATE/rescued
  [ -e $STATE/pins ] || rm -rf --one-file-system $CACHE
  [ -e $STATE/rescued ] || rm -rf $STATE/refusals
  remove_if_empty $STATE
  if [ -e $STATE ]; then echo "$STATE stays, since it may hold changes that the server lacks."; fi
}

# Exported files stay. The first export and its account go only if nobody has used them.
purge_defaults() {
  if [ "$(ls -A $DEFAULT_ROOT 2>/dev/null)" = README ] &&
    [ "$(cat $DEFAULT_ROOT/README)" = 'NetFS exports this directory. To export another, set root in /etc/netfs/server.toml.' ]; then
    rm $DEFAULT_ROOT/README
  fi
  remove_if_empty $DEFAULT_ROOT /mnt/netfs
  if [ ! -e $DEFAULT_ROOT ] && [ "$(getent passwd netfs | cut -d : -f 5)" = 'NetFS server' ]; then userdel netfs || true; fi
}

# A later install.sh may be using the settings.
if [ "$1" = purge ] && [ ! -e /usr/sbin/mount.netfs ]; then
  rm -f /etc/systemd/system/*.wants/netfs-client*.service /etc/systemd/system/*.wants/netfs-server*.service
  rm -rf /etc/netfs
  # A cluster's devices may be mounted there.
  rm -rf --one-file-system /var/lib/netfs-server || true
  purge_client_state
  purge_defaults
fi
if [ -d /run/systemd/system ]; then systemctl daemon-reload; fi
