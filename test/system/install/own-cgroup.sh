#!/bin/sh
# systemd-nspawn puts every container in "payload" beneath its own cgroup. Two that start from the same one would take
# each other's processes for those of their own units of the same name.
# Usage: own-cgroup.sh NAME COMMAND... runs the command in a cgroup of that name. Without a command, it removes the cgroup.
set -eu
name=$1
shift
own=$(sed -n 's/^0:://p' /proc/self/cgroup)
legacy=$(sed -n 's/^[0-9]*:name=systemd://p' /proc/self/cgroup)
for parent in "/sys/fs/cgroup$own" "/sys/fs/cgroup/unified$own" "/sys/fs/cgroup/systemd$legacy"; do
  [ -e "$parent/cgroup.procs" ] || continue
  if [ $# -gt 0 ]; then
    mkdir -p "$parent/$name"
    echo $$ >"$parent/$name/cgroup.procs"
  elif [ -d "$parent/$name" ]; then
    find "$parent/$name" -type d -delete
  fi
done
exec "$@"
