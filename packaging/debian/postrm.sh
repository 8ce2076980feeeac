#!/bin/sh
set -eu

# Exported files stay, and so does /var/lib/netfs, which may hold undelivered or rescued data.
# A later install.sh may be using the settings.
if [ "$1" = purge ] && [ ! -e /usr/sbin/mount.netfs ]; then
  rm -f /etc/systemd/system/*.wants/netfs-client*.service /etc/systemd/system/*.wants/netfs-server*.service
  rm -rf /etc/netfs /var/cache/netfs/blocks-1 /var/lib/netfs-server/devices
fi
if [ -d /run/systemd/system ]; then systemctl daemon-reload; fi
