#!/bin/sh
# Run by systemd before and after a suspend. The kernel cannot freeze a program that waits for an
# absent server, and freezes the client that could release it at the same moment. So users' programs
# are frozen first, while the client still runs. Newer systemd releases do that themselves.
set -u
frozen=/run/netfs-froze-users

calls_are_waiting() {
  sed -n 's/^[0-9]* [0-9]* 0:\([0-9]*\) .* - fuse\.netfs .*/\1/p' /proc/self/mountinfo |
    while read -r connection; do cat "/sys/fs/fuse/connections/$connection/waiting"; done |
    grep -qvx 0
}

case ${1:-} in
  pre)
    calls_are_waiting || exit 0
    [ "$(systemctl show --value --property=FreezerState user.slice)" = running ] || exit 0
    touch "$frozen"
    timeout 10 systemctl freeze user.slice
    ;;
  post)
    [ -e "$frozen" ] || exit 0
    systemctl thaw user.slice
    rm "$frozen"
    ;;
esac
