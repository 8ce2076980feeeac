#!/usr/bin/env bash
# Runs as root in the virtual machine, where NetFS is installed and netfs-client is masked.
set -euxo pipefail
trap 'journalctl --boot --no-pager --lines=60' ERR

mounts() { grep -c '/mnt/auto fuse.netfs' /proc/mounts || true; }

systemctl start netfs-server

echo '127.0.0.1:5555 /mnt/auto netfs keyFile=/etc/netfs/key,user=alice,_netdev,nofail,x-systemd.automount 0 0' >>/etc/fstab
systemctl daemon-reload
systemctl start mnt-auto.automount
test "$(mounts)" = 0
runuser -u alice -- cat /mnt/auto/README
test "$(mounts)" = 1

# With the server down, a look fails instead of hanging, and a later one works.
systemctl stop mnt-auto.mount netfs-server
if cat /mnt/auto/README; then false; fi
systemctl start netfs-server
cat /mnt/auto/README

# Only a real kernel enforces the unit's device rules.
mkdir /var/nodes
printf 'root = "/var/nodes"\nport = 5603\nlisten = "127.0.0.1"\nreadWrite = true\nworkers = 1\n' >/etc/netfs/nodes.toml
systemctl start netfs-server@nodes
mount -t netfs 127.0.0.1:5603 /mnt/hand
mknod /mnt/hand/disk b 8 0
test -b /var/nodes/disk

echo 'automount: passed'
