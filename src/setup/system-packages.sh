#!/bin/sh
# Installs the system packages that the named groups need and this machine lacks.
# Usage: system-packages.sh download|build|test|cluster|bench|lint|deb|system...
set -eu
PATH=$PATH:${SBIN_PATH:-/usr/sbin:/sbin}

# A need is a command, a pkg-config module (pc:NAME), a shared library (lib:NAME), a module of the system's Python
# (py:NAME), a path or the certificates. "-" marks a missing package.
needs() {
  cat <<'TABLE'
group   need                     apt                 pacman            dnf
download curl                    curl                curl              curl
download certificates                ca-certificates     ca-certificates   ca-certificates
build   npm                      npm                 npm               npm
build   g++                      g++                 gcc               gcc-c++
build   make                     make                make              make
build   python3                  python3             python            python3
build   patch                    patch               patch             patch
build   pkg-config               pkg-config          pkgconf           pkgconf-pkg-config
build   fusermount3              fuse3               fuse3             fuse3
build   pc:fuse3                 libfuse3-dev        fuse3             fuse3-devel
build   pc:libsystemd            libsystemd-dev      systemd-libs      systemd-devel
build   lib:libsqlite3.so.0      libsqlite3-0        sqlite            sqlite-libs
test    git                      git                 git               git
test    rsync                    rsync               rsync             rsync
test    sqlite3                  sqlite3             sqlite            sqlite
test    setfattr                 attr                attr              attr
test    setfacl                  acl                 acl               acl
test    mkfs.exfat               exfatprogs          exfatprogs        exfatprogs
test    mount.exfat-fuse         exfat-fuse          exfat-utils       -
test    mkfs.ext4                e2fsprogs           e2fsprogs         e2fsprogs
test    mkfs.xfs                 xfsprogs            xfsprogs          xfsprogs
test    mkfs.btrfs               btrfs-progs         btrfs-progs       btrfs-progs
test    bindfs                   bindfs              -                 bindfs
test    inotifywait              inotify-tools       inotify-tools     inotify-tools
test    gio                      libglib2.0-bin      glib2             glib2
test    strace                   strace              strace            strace
test    gcc                      gcc                 gcc               gcc
test    ar                       binutils            binutils          binutils
test    fio                      fio                 fio               fio
test    dbench                   dbench              -                 dbench
test    stress-ng                stress-ng           stress-ng         stress-ng
test    ip                       iproute2            iproute2          iproute
test    ps                       procps              procps-ng         procps-ng
test    setpriv                  util-linux          util-linux        util-linux
test    /usr/share/zoneinfo/UTC  tzdata              tzdata            tzdata
cluster glusterd                 glusterfs-server    glusterfs         glusterfs-server
cluster nft                      nftables            nftables          nftables
bench   git                      git                 git               git
bench   rsync                    rsync               rsync             rsync
bench   sshfs                    sshfs               sshfs             fuse-sshfs
bench   rclone                   rclone              rclone            rclone
bench   inotifywait              inotify-tools       inotify-tools     inotify-tools
bench   sshd                     openssh-server      openssh           openssh-server
bench   syncthing                syncthing           syncthing         syncthing
bench   unison                   unison              unison            unison
bench   strace                   strace              strace            strace
bench   svn                      subversion          subversion        subversion
bench   py:ensurepip             python3-venv        python            python3
lint    shellcheck               shellcheck          shellcheck        ShellCheck
deb     dpkg-deb                 dpkg                -                 -
deb     xz                       xz-utils            -                 -
system  aarch64-linux-gnu-g++    g++-aarch64-linux-gnu -               -
system  lintian                  lintian             -                 -
system  makepkg                  makepkg             pacman            pacman
system  bsdtar                   libarchive-tools    libarchive        bsdtar
system  zsh                      zsh                 zsh               zsh
system  fakeroot                 fakeroot            fakeroot          fakeroot
system  git                      git                 git               git
system  mmdebstrap               mmdebstrap          -                 -
system  systemd-nspawn           systemd-container   systemd           systemd-container
system  nsenter                  util-linux          util-linux        util-linux
system  mkfs.ext4                e2fsprogs           e2fsprogs         e2fsprogs
system  qemu-system-x86_64       qemu-system-x86     qemu-system-x86   qemu-system-x86
system  qemu-aarch64             qemu-user           qemu-user         qemu-user
system  /usr/aarch64-linux-gnu/lib/libstdc++.so.6 libstdc++6-arm64-cross aarch64-linux-gnu-gcc -
TABLE
}

have() {
  case $1 in
    pc:*) pkg-config --exists "${1#pc:}" 2>/dev/null ;;
    lib:*) ldconfig -p 2>/dev/null | grep -qF "${1#lib:} " ;;
    py:*) /usr/bin/python3 -c "import ${1#py:}" 2>/dev/null ;;
    certificates) [ -e /etc/ssl/certs/ca-certificates.crt ] || [ -e /etc/ssl/certs/ca-bundle.crt ] ;;
    /*) [ -e "$1" ] ;;
    *) command -v "$1" >/dev/null ;;
  esac
}

fail() {
  echo "netfs: $1" >&2
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then
    "$@"
  elif have sudo; then
    sudo "$@"
  else
    fail "installing packages needs root, and there is no sudo. As root, run: $*"
  fi
}

manager=
for candidate in apt-get pacman dnf; do
  if [ -z "$manager" ] && have $candidate; then manager=$candidate; fi
done

packages=
while read -r group need apt pacman dnf; do
  case " $* " in *" $group "*) ;; *) continue ;; esac
  if have "$need"; then continue; fi
  case $manager in
    apt-get) package=$apt ;;
    pacman) package=$pacman ;;
    dnf) package=$dnf ;;
    *) package=- ;;
  esac
  if [ "$package" = - ]; then
    fail "${need#*:} is missing, and no package for it is known here. Install it (Debian calls it $apt) and try again."
  fi
  case "$packages " in *" $package "*) ;; *) packages="$packages $package" ;; esac
done <<END
$(needs)
END
[ -n "$packages" ] || exit 0

echo "Installing system packages:$packages"
# shellcheck disable=SC2086 # One word for each package.
case $manager in
  apt-get)
    # One unreachable source should not stop an install from the others.
    as_root apt-get update -qq || true
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $packages
    ;;
  pacman)
    as_root pacman -S --needed --noconfirm $packages ||
      fail "pacman could not install$packages. Bring the system up to date with pacman -Syu and try again."
    ;;
  dnf) as_root dnf install -y $packages ;;
esac
