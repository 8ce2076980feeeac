#!/bin/sh
set -eu

# deb-systemd-invoke obeys policy-rc.d.
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
  sh /usr/lib/netfs/src/setup/units.sh stop deb-systemd-invoke
fi
