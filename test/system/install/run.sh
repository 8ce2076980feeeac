#!/bin/sh
# Makes what the system tests share, side by side, and then runs them all or the files that are named.
set -eu
cd "$(dirname "$0")/../../.."

if [ -z "${NETFS_TEST_BASE_ROOT:-}" ]; then
  NETFS_TEST_BASE_ROOT=$(mktemp -d /var/tmp/netfs-base-XXXXXX)
  export NETFS_TEST_BASE_ROOT
  trap 'rm -rf --one-file-system "$NETFS_TEST_BASE_ROOT"' EXIT
fi
mkdir -p "$NETFS_TEST_BASE_ROOT"

jobs=
for release in bookworm trixie; do
  sh test/system/install/base-system.sh $release "$NETFS_TEST_BASE_ROOT/$release" &
  jobs="$jobs $!"
done
for architecture in amd64 arm64; do
  # Each package is unpacked many times, and xz would take longer than all the rest.
  DPKG_DEB_COMPRESSOR_TYPE=none sh packaging/debian/build.sh $architecture &
  jobs="$jobs $!"
done
status=0
for job in $jobs; do wait "$job" || status=$?; done
[ $status = 0 ] || exit $status

[ $# -gt 0 ] || set -- test/system/install/*.test.mjs
# More files than a small machine has cores, since each often waits for systemd.
node --test --test-reporter=spec --test-concurrency=3 "$@"
