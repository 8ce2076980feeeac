#!/bin/sh
set -eu

# Takes over from install.sh, whose commands and units would hide the package's. Settings, keys and mounts stay.
if [ "$1" = install ] && helper=$(readlink /usr/sbin/mount.netfs); then
  home=${helper%/*}
  if [ -f "$home/src/setup/files.sh" ]; then
    echo "Replacing the NetFS that install.sh put in $home"
    PREFIX=${home%/lib/netfs} sh "$home/src/setup/files.sh" remove
  fi
fi
