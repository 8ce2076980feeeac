#!/bin/sh
# Builds netfs_VERSION_ARCHITECTURE.deb from a built checkout, with its own Node and compiled addons.
# Usage: build.sh [amd64|arm64]. Without an argument, it builds for each processor that has a compiler here.
set -eu
umask 022
cd "$(dirname "$0")/../.."
NO_COMPILER=77

if [ $# = 0 ]; then
  for architecture in amd64 arm64; do
    status=0
    sh packaging/debian/build.sh $architecture || status=$?
    [ $status = 0 ] || [ $status = $NO_COMPILER ] || exit $status
  done
  exit
fi

architecture=$1
case $architecture in
  amd64) processor=x64 triplet=x86_64-linux-gnu ;;
  arm64) processor=arm64 triplet=aarch64-linux-gnu ;;
  *) echo 'Usage: build.sh [amd64|arm64]' >&2 && exit 2 ;;
esac
if ! command -v "$triplet-g++" >/dev/null; then
  echo "The $architecture package is not built, for want of a compiler. To get it too, first run:" \
    "sudo apt install g++-$(echo "$triplet" | tr _ -)" >&2
  exit $NO_COMPILER
fi
checkout=$PWD
work=$checkout/build/$architecture
node=$work/node libraries=$work/libraries sources=$work/sources stage=$work/stage
home=$stage/usr/lib/netfs
addon=node_modules/fuse-native/build/Release
version=$(node -p "require('./package.json').version")
maintainer=${NETFS_MAINTAINER:-The NetFS authors <netfs@example.org>}

# With an apt of its own, so that this machine need not know the other architecture.
fetch_libraries() {
  if [ -d "$libraries" ]; then return; fi
  mkdir -p "$work/apt/lists/partial"
  cd "$work/apt"
  : >status
  set -- -qq -o "APT::Architecture=$architecture" -o "APT::Architectures=$architecture" -o "Dir::State=$PWD" \
    -o "Dir::State::status=$PWD/status" -o "Dir::Cache=$PWD" -o "APT::Sandbox::User=$(id -un)"
  # One unreachable source should not stop a download from the others.
  apt-get "$@" update || true
  libfuse=$(apt-cache "$@" depends libfuse3-dev | grep -o 'libfuse3-[0-9]*$' | head -n 1)
  apt-get "$@" download libfuse3-dev "$libfuse" libsystemd-dev libsystemd0
  for package in ./*.deb; do dpkg-deb --extract "$package" "$libraries.new"; done
  mv "$libraries.new" "$libraries"
  cd "$checkout"
  rm -rf "$work/apt"
}

copy_sources() {
  rm -rf "$sources"
  mkdir -p "$sources"
  tar -c package.json package-lock.json LICENSE install.sh dist docs etc systemd src/setup | tar -x -C "$sources"
  (cd "$sources" && npm ci --omit=dev --ignore-scripts --cpu="$processor" --os=linux --prefer-offline --no-audit --no-fund --loglevel=error)
}

# libfuse comes along, because Debian 12 and 13 have different versions of its interface.
compile_addons() {
  cd "$sources"
  mkdir -p $addon node_modules/sd-notify/build/Release
  cp -L "$(find "$libraries" -name 'libfuse3.so.[0-9]')" $addon
  patch --silent -p1 --directory=node_modules/fuse-native <"$checkout/src/client/fuse/fuse-native.patch"
  set -- -shared -fPIC -O2 -s -pthread -fstack-protector-strong -D_FORTIFY_SOURCE=2 -Wl,-z,relro,-z,now \
    -D_FILE_OFFSET_BITS=64 -DBUILDING_NODE_EXTENSION -I"$node/include/node" -I"$libraries/usr/include"
  # shellcheck disable=SC2016 # $ORIGIN is for the loader.
  "$triplet-gcc" "$@" -std=c11 -D_POSIX_C_SOURCE=200809L -D_DEFAULT_SOURCE -DNODE_GYP_MODULE_NAME=fuse \
    -Inode_modules/napi-macros -I"$libraries/usr/include/fuse3" node_modules/fuse-native/fuse-native.c \
    $addon/libfuse3.so.* -Wl,-rpath,'$ORIGIN' -o $addon/fuse.node
  "$triplet-g++" "$@" -std=gnu++20 -DNODE_GYP_MODULE_NAME=notify node_modules/sd-notify/notify.cc \
    "$libraries/usr/lib/$triplet/libsystemd.so.0" -o node_modules/sd-notify/build/Release/notify.node
  cd "$checkout"
}

lay_out() {
  rm -rf "$stage"
  # postinst makes the settings, so that dpkg never asks about edited ones.
  DESTDIR=$stage PREFIX=/usr NETFS_NODE=$node/bin/node sh "$sources/src/setup/files.sh" install-program
  rm "$home/install.sh" "$home/src/setup/files.sh"
  "$triplet-strip" --remove-section=.comment "$home/netfs-node"
  find "$home/node_modules" -name '*.node' -exec "$triplet-strip" --strip-unneeded {} +
  find "$home/node_modules" -type f -exec chmod 644 {} +
  find "$stage/usr/share/man" -type f -exec gzip -9n {} +
  ln -sfn ../lib/netfs/mount.netfs "$stage/usr/sbin/mount.netfs"
  mkdir "$stage/usr/share/zsh/vendor-completions"
  mv "$stage/usr/share/zsh/site-functions/_netfs" "$stage/usr/share/zsh/vendor-completions"
  rmdir "$stage/usr/share/zsh/site-functions"
}

describe() {
  documents=$stage/usr/share/doc/netfs
  cat LICENSE packaging/debian/copyright >"$documents/copyright"
  gzip -9n <"$node/LICENSE" >"$documents/copyright.node.gz"
  gzip -9n <"$libraries/usr/share/doc/libfuse3-dev/copyright" >"$documents/copyright.libfuse.gz"
  printf 'netfs (%s) unstable; urgency=medium\n\n  * NetFS %s.\n\n -- %s  %s\n' "$version" "$version" \
    "$maintainer" "$(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")" | gzip -9n >"$documents/changelog.gz"
  install -D -m 644 packaging/debian/lintian-overrides "$stage/usr/share/lintian/overrides/netfs"
  glibc=$(find "$home" \( -name netfs-node -o -name '*.node' -o -name '*.so.*' \) -type f -exec "$triplet-objdump" -T {} + |
    grep -o 'GLIBC_[0-9.]*' | sort -V | tail -n 1)
  mkdir "$stage/DEBIAN"
  {
    printf '%s\n' 'Package: netfs' "Version: $version" "Architecture: $architecture" "Maintainer: $maintainer" \
      "Installed-Size: $(du -sk "$stage" | cut -f 1)"
    sed "s/@GLIBC@/${glibc#GLIBC_}/" packaging/debian/control
  } >"$stage/DEBIAN/control"
  for script in preinst postinst prerm postrm; do install -m 755 packaging/debian/$script.sh "$stage/DEBIAN/$script"; done
  (cd "$stage" && find usr -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums)
}

sh src/setup/fetch-node.sh "$processor" "$node"
fetch_libraries
copy_sources
compile_addons
lay_out
describe
dpkg-deb --root-owner-group "-Z${DPKG_DEB_COMPRESSOR_TYPE:-xz}" -z3 --build "$stage" "netfs_${version}_$architecture.deb"
