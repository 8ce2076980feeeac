#!/usr/bin/env bash
# Serves a small directory on loopback, mounts it, shows it, and cleans up on Ctrl-C.
set -euo pipefail
cd "$(dirname "$0")/../.."

scratch=$(mktemp -d -t netfs-demo.XXXXXX)
exported=$scratch/exported
mounted=$scratch/mounted
server=
client=

clean_up() {
  trap '' INT TERM HUP
  for pid in $client $server; do
    kill "$pid" 2>/dev/null || true
    wait "$pid" || true
  done
  if is_mounted; then fusermount3 -u -z "$mounted"; fi
  rm -rf --one-file-system "$scratch"
  echo $'\nUnmounted and cleaned up.'
}

is_mounted() { findmnt --noheadings --nocanonicalize --mountpoint "$mounted" >/dev/null; }
is_listening() { grep -q "0100007F:$(printf %04X "$port") 00000000:0000 0A" /proc/net/tcp; }

# Waits for a condition while the process that should bring it about lives.
wait_until() {
  local condition=$1 pid=$2
  for _ in {1..200}; do
    if $condition; then return; fi
    kill -0 "$pid" 2>/dev/null || break
    sleep 0.1
  done
  echo 'The demo could not start. ./netfs doctor may say why.' >&2
  exit 1
}

announce() { printf '\n$ %s\n' "$*"; }
show() { announce "$@" && "$@"; }

# In a session of its own, so that Ctrl-C comes here and the mount ends before its server.
start() {
  announce "$@" '&'
  setsid "$@" &
}

trap clean_up EXIT
trap 'exit 0' INT TERM HUP

mkdir "$exported" "$mounted"
echo 'Hello from the other side of NetFS.' >"$exported/hello.txt"
cp -r docs "$exported"
port=$(node -e "const probe = net.createServer().listen(0, '127.0.0.1', () => {
  console.log(String(probe.address().port));
  probe.close();
})")
./netfs keygen "$scratch/key" >/dev/null

start ./netfs_server "$exported" "$port" --listen=127.0.0.1 --key-file="$scratch/key" --read-write
server=$!
wait_until is_listening "$server"
start ./netfs_client --server=127.0.0.1 --port="$port" --key-file="$scratch/key" -f "$mounted"
client=$!
wait_until is_mounted "$client"

show ls -l "$mounted"
show cat "$mounted/hello.txt"
show cp "$mounted/hello.txt" "$mounted/copy.txt"
show ls -l "$exported"
show ./netfs status

printf '\n%s\n' "Try $mounted from another terminal. Ctrl-C ends the demo."
wait "$client"
