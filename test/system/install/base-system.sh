#!/bin/sh
# Makes a minimal Debian with systemd, unless it is there.
# Usage: base-system.sh CODE-NAME DIRECTORY
set -eu
[ ! -d "$2" ] || exit 0
rm -rf --one-file-system "$2.new"
# It reaches the mirror the way that the host does. Nothing in it has to survive a power cut.
settings=$(apt-config dump | grep -E '^Acquire::(Check-|[a-z]+::Proxy)' || true)
mmdebstrap --quiet --variant=minbase --include=systemd,systemd-sysv,dbus,sudo,libpam-systemd,kmod \
  --aptopt="$settings Acquire::Languages \"none\";" --dpkgopt=force-unsafe-io \
  --skip=cleanup/apt/lists "$1" "$2.new" http://deb.debian.org/debian
mv "$2.new" "$2"
