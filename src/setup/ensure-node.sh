#!/bin/sh
# Where Node is too old or missing, gives the checkout one of its own in .node. The Makefile looks there first.
set -eu
cd "$(dirname "$0")/../.."

case $(uname -m)/$(getconf LONG_BIT) in
  x86_64/64) processor=x64 ;;
  aarch64/64) processor=arm64 ;;
  *)
    echo 'netfs: a 64-bit system is needed (x86-64 or arm64, such as 64-bit Raspberry Pi OS).' >&2
    exit 1
    ;;
esac
if [ -d .node ] || ! node -e 'process.exit(parseInt(process.versions.node) < 20 ? 1 : 0)' 2>/dev/null; then
  sh src/setup/fetch-node.sh $processor .node
fi
