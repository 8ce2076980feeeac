#!/bin/sh
set -eu

if [ "$1" = configure ]; then
  # deb-systemd-invoke obeys policy-rc.d.
  # Status 3 is a server that did not start. It has said so, and is no reason to stop apt.
  sh /usr/lib/netfs/src/setup/configure.sh deb-systemd-invoke || [ $? = 3 ]
  if [ -z "${2:-}" ]; then echo 'To share a directory with NetFS, run: sudo netfs share DIR'; fi
fi
