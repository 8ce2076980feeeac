#!/bin/sh
set -eu

# Clients first, so that they can still deliver their changes to a server on this machine.
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
  systemctl stop 'netfs-client*.service'
  systemctl stop 'netfs-server*.service'
  systemctl reset-failed 'netfs-client*.service' 'netfs-server*.service'
fi
