#!/usr/bin/env bash
# Runs as root in the virtual machine, where NetFS is installed and netfs-client is masked.
set -euxo pipefail
trap 'journalctl --boot --no-pager --lines=60' ERR

mounts() { grep -c '/mnt/auto fuse.netfs' /proc/mounts || true; }

soon() {
  for _ in $(seq 200); do
    if "$@"; then return; fi
    sleep 0.3
  done
  false
}

systemctl start netfs-server

echo '127.0.0.1:5555 /mnt/auto netfs keyFile=/etc/netfs/key,user=alice,_netdev,nofail,x-systemd.automount,x-systemd.mount-timeout=300 0 0' >>/etc/fstab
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
mkdir -p /var/nodes /mnt/hand
printf 'root = "/var/nodes"\nport = 5603\nlisten = "127.0.0.1"\nreadWrite = true\nworkers = 1\n' >/etc/netfs/nodes.toml
systemctl start netfs-server@nodes
mount -t netfs 127.0.0.1:5603 /mnt/hand
mknod /mnt/hand/disk b 8 0
test -b /var/nodes/disk

# An exported disk that is itself mounted at first use.
mkdir /media/late /mnt/late
echo 'tmpfs /media/late tmpfs nofail,x-systemd.automount,uid=1500 0 0' >>/etc/fstab
printf 'root = "/media/late"\nport = 5605\nlisten = "127.0.0.1"\nreadWrite = true\nworkers = 1\n' >/etc/netfs/late.toml
systemctl daemon-reload
systemctl start media-late.automount
systemctl start netfs-server@late
soon mount -t netfs 127.0.0.1:5605 /mnt/late -o timeout=300
head -c 4M /dev/urandom >/media/late/large
touch /mnt/late/new
test "$(stat -c %U /media/late/new)" = alice

# Before a suspend, a program that waits for the server is frozen. It goes on afterwards.
mkfifo /run/cue
systemd-run --unit=reader --slice=user.slice sh -c 'exec </mnt/late/large; cat /run/cue; cat >/root/copy'
exec 3>/run/cue
systemctl kill --signal=STOP netfs-server@late
exec 3>&-
soon grep -qvx 0 /sys/fs/fuse/connections/*/waiting
# The emulator does not wake reliably from the sleep itself.
/lib/systemd/system-sleep/netfs pre suspend
grep -x 'frozen 1' /sys/fs/cgroup/user.slice/cgroup.events
/lib/systemd/system-sleep/netfs post suspend
grep -x 'frozen 0' /sys/fs/cgroup/user.slice/cgroup.events
systemctl kill --signal=CONT netfs-server@late
soon cmp /media/late/large /root/copy

# An editor saves as the machine shuts down, and a witness that stops after the network reports what the server has.
echo '127.0.0.1:5603 /mnt/saving netfs _netdev,nofail,x-systemd.automount,x-systemd.mount-timeout=300 0 0' >>/etc/fstab
systemctl daemon-reload
systemctl start mnt-saving.automount
ls /mnt/saving
systemd-run -p Before=network.target -p Wants=network.target -p RemainAfterExit=yes \
  -p 'ExecStop=sh -c "(printf \"at shutdown: \"; cat /var/nodes/draft) > /dev/ttyS0"' true
systemd-run -p After=remote-fs.target -p RemainAfterExit=yes \
  -p 'ExecStop=sh -c "sleep 3; echo saved > /mnt/saving/draft"' true

echo 'automount: passed'
