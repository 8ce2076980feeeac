"""Makes system calls for syscalls.mjs: one JSON request a line in, one reply a line out.

Strings cross as Latin-1, so that any bytes can be a name. Integers that a double cannot hold
cross as {"bigint": "digits"}. Flags are names joined by "|".
"""

import ctypes
import errno
import fcntl
import hashlib
import json
import mmap
import os
import signal
import socket
import stat
import struct
import sys

AT_FDCWD = -100
AT_SYMLINK_NOFOLLOW = 0x100
AT_SYMLINK_FOLLOW = 0x400
IN_CREATE = 0x100
AIO_CALLS = {"x86_64": (206, 207, 208, 209), "aarch64": (0, 1, 4, 2)}
SPECIAL_TIMES = {b"now": (0, (1 << 30) - 1), b"omit": (0, (1 << 30) - 2)}
FLOCK_LAYOUT = "hhqqi4x"
LARGEST_HASHED_FILE = 64 << 20
TYPES = {
    "file": stat.S_IFREG,
    "directory": stat.S_IFDIR,
    "symlink": stat.S_IFLNK,
    "fifo": stat.S_IFIFO,
    "socket": stat.S_IFSOCK,
    "block": stat.S_IFBLK,
    "char": stat.S_IFCHR,
}
TYPE_NAMES = {bits: name for name, bits in TYPES.items()}
CONSTANTS = {
    **vars(os),
    **vars(fcntl),
    "RENAME_NOREPLACE": 1,
    "RENAME_EXCHANGE": 2,
    "FALLOC_FL_KEEP_SIZE": 1,
    "FALLOC_FL_PUNCH_HOLE": 2,
    "FALLOC_FL_COLLAPSE_RANGE": 8,
    "FALLOC_FL_INSERT_RANGE": 32,
}
ERROR_NAMES = {**errno.errorcode, errno.EOPNOTSUPP: "EOPNOTSUPP"}

libc = ctypes.CDLL(None, use_errno=True)
descriptors = set()
mappings = {}


def flags(names):
    return sum(CONSTANTS[name] for name in names.decode().split("|") if name)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "")
    return result


def bigint(number):
    return {"bigint": str(number)}


def attributes(found):
    return {
        "type": TYPE_NAMES[stat.S_IFMT(found.st_mode)],
        "mode": stat.S_IMODE(found.st_mode),
        "uid": found.st_uid,
        "gid": found.st_gid,
        "nlink": found.st_nlink,
        "size": found.st_size,
        "blocks": found.st_blocks,
        "device": [os.major(found.st_rdev), os.minor(found.st_rdev)],
        "ino": bigint(found.st_ino),
        "atime": bigint(found.st_atime_ns),
        "mtime": bigint(found.st_mtime_ns),
        "ctime": bigint(found.st_ctime_ns),
    }


def remember(fd):
    descriptors.add(fd)
    return fd


def close(fd):
    descriptors.discard(fd)
    os.close(fd)


def close_all():
    while mappings:
        mappings.popitem()[1].close()
    while descriptors:
        os.close(descriptors.pop())


def read_file(path):
    with open(path, "rb") as file:
        return file.read()


def write_file(path, data=b"", mode=0o644):
    with open(path, "wb", opener=lambda name, how: os.open(name, how, mode)) as file:
        file.write(data)


def bind(path):
    with socket.socket(socket.AF_UNIX) as endpoint:
        endpoint.bind(path)


def listen(path):
    endpoint = socket.socket(socket.AF_UNIX)
    endpoint.bind(path)
    endpoint.listen()
    return remember(endpoint.detach())


def connect(path):
    with socket.socket(socket.AF_UNIX) as endpoint:
        endpoint.connect(path)


def watch(path):
    fd = remember(checked(libc.inotify_init1(0)))
    checked(libc.inotify_add_watch(fd, path, IN_CREATE))


def submit_write(fd, length):
    """Writes zeros at the start through io_submit, and waits for the result."""
    setup, destroy, getevents, submit = AIO_CALLS[os.uname().machine]
    context, event = ctypes.c_ulong(), ctypes.create_string_buffer(32)
    checked(libc.syscall(setup, 1, ctypes.byref(context)))
    data = mmap.mmap(-1, length)
    address = ctypes.addressof(ctypes.c_char.from_buffer(data))
    block = ctypes.create_string_buffer(struct.pack("QIIHhIQQqQII", 0, 0, 0, 1, 0, fd, address, length, 0, 0, 0, 0))
    checked(libc.syscall(submit, context, ctypes.c_long(1), ctypes.byref(ctypes.pointer(block))))
    checked(libc.syscall(getevents, context, ctypes.c_long(1), ctypes.c_long(1), event, None))
    libc.syscall(destroy, context)
    return struct.unpack("QQqq", event.raw)[2]


def link_open_file(fd, path):
    checked(libc.linkat(AT_FDCWD, b"/proc/self/fd/%d" % fd, AT_FDCWD, path, AT_SYMLINK_FOLLOW))


def utimens(target, atime, mtime, follow=True):
    parts = [part for time in (atime, mtime) for part in SPECIAL_TIMES.get(time) or divmod(time, 10**9)]
    times = (ctypes.c_long * 4)(*parts)
    if isinstance(target, int):
        checked(libc.futimens(target, times))
    else:
        checked(libc.utimensat(AT_FDCWD, target, times, 0 if follow else AT_SYMLINK_NOFOLLOW))


def fallocate(fd, how, offset, length):
    checked(libc.fallocate64(fd, flags(how), ctypes.c_int64(offset), ctypes.c_int64(length)))


def getdents(fd, capacity):
    buffer = ctypes.create_string_buffer(capacity)
    length = checked(libc.getdents64(fd, buffer, capacity))
    records, entries = buffer.raw[:length], []
    while records:
        ino, offset, size, kind = struct.unpack_from("QqHB", records)
        name = records[19:size].split(b"\0")[0]
        entries.append({"name": name, "ino": bigint(ino), "next": bigint(offset), "type": TYPE_NAMES.get(kind << 12)})
        records = records[size:]
    return entries


def record_lock(fd, command, kind, start=0, length=0):
    request = struct.pack(FLOCK_LAYOUT, flags(kind), os.SEEK_SET, start, length, 0)
    kind, _, start, length, _ = struct.unpack(FLOCK_LAYOUT, fcntl.fcntl(fd, flags(command), request))
    if command.endswith(b"GETLK") and kind != fcntl.F_UNLCK:
        return {"kind": "F_RDLCK" if kind == fcntl.F_RDLCK else "F_WRLCK", "start": start, "length": length}
    return None


def map_file(fd, length, sharing=b"shared"):
    mapping = mmap.mmap(fd, length, mmap.MAP_SHARED if sharing == b"shared" else mmap.MAP_PRIVATE)
    mappings[id(mapping)] = mapping
    return id(mapping)


def store(mapping, offset, data):
    mappings[mapping][offset : offset + len(data)] = data


def statvfs(path):
    found = os.statvfs(path)
    return {name: getattr(found, "f_" + name) for name in ("frsize", "blocks", "bavail", "files", "namemax")}


def digest(fd):
    content, offset = hashlib.sha1(), 0
    while chunk := os.pread(fd, 1 << 20, offset):
        content.update(chunk)
        offset += len(chunk)
    return content.hexdigest()


def describe(name, parent, path, tree):
    found = os.lstat(name, dir_fd=parent)
    entry = tree[path.decode("latin-1")] = attributes(found)
    if entry["type"] == "symlink":
        entry["target"] = os.readlink(name, dir_fd=parent)
    if entry["type"] not in ("file", "directory"):
        return
    fd = os.open(name, os.O_RDONLY, dir_fd=parent)
    try:
        entry["xattrs"] = {key: os.getxattr(fd, key) for key in os.listxattr(fd) if key.startswith("user.")}
        if entry["type"] == "directory":
            for child in sorted(map(os.fsencode, os.listdir(fd))):
                describe(child, fd, path + b"/" + child, tree)
        elif found.st_size <= LARGEST_HASHED_FILE:
            entry["digest"] = digest(fd)
    finally:
        os.close(fd)


def snapshot(root):
    """Everything beneath root, by path. Walks by descriptor, so depth is no limit."""
    tree = {}
    describe(root, None, b".", tree)
    return tree


def walk(directory):
    """Each path beneath a directory, in a fixed order, and whether it is a directory."""
    for entry in sorted(os.scandir(directory), key=lambda entry: entry.name):
        is_directory = entry.is_dir(follow_symlinks=False)
        yield entry.path, is_directory
        if is_directory:
            yield from walk(entry.path)


def interrupt(*_):
    raise OSError(errno.EINTR, "")


UNCHANGED = """chdir chmod chown lchown mkdir mkfifo rmdir unlink rename symlink readlink truncate ftruncate
    read write pread pwrite fsync fdatasync copy_file_range sendfile umask getxattr removexattr
    getcwdb""".split()
CALLS = {
    **{name: getattr(os, name) for name in UNCHANGED},
    "open": lambda path, how, mode=0o644: remember(os.open(path, flags(how), mode)),
    "dup": lambda fd: remember(os.dup(fd)),
    "close": close,
    "closeAll": close_all,
    "setFlags": lambda fd, how: fcntl.fcntl(fd, fcntl.F_SETFL, flags(how)),
    "stat": lambda target: attributes(os.stat(target)),
    "lstat": lambda path: attributes(os.lstat(path)),
    "access": lambda path, how: checked(libc.access(path, flags(how))),
    "statvfs": statvfs,
    "lseek": lambda fd, offset, whence: os.lseek(fd, offset, flags(whence)),
    "link": lambda old, new: os.link(old, new, follow_symlinks=False),
    "linkOpenFile": link_open_file,
    "renameat2": lambda old, new, how: checked(libc.renameat2(AT_FDCWD, old, AT_FDCWD, new, flags(how))),
    "mknod": lambda path, kind, mode, device=(0, 0): os.mknod(path, TYPES[kind.decode()] | mode, os.makedev(*device)),
    "bind": bind,
    "utimens": utimens,
    "fallocate": fallocate,
    "listdir": lambda target: sorted(map(os.fsencode, os.listdir(target))),
    "getdents": getdents,
    "setxattr": lambda target, name, value, how=b"": os.setxattr(target, name, value, flags(how)),
    "listxattr": lambda target: sorted(name for name in map(os.fsencode, os.listxattr(target)) if name.startswith(b"user.")),
    "flock": lambda fd, how: fcntl.flock(fd, flags(how)),
    "lock": record_lock,
    "lease": lambda fd, kind: fcntl.fcntl(fd, fcntl.F_SETLEASE, flags(kind)),
    "connect": connect,
    "listen": listen,
    "watch": watch,
    "submitWrite": submit_write,
    "mmap": map_file,
    "load": lambda mapping, offset, length: mappings[mapping][offset : offset + length],
    "store": store,
    "msync": lambda mapping: mappings[mapping].flush(),
    "munmap": lambda mapping: mappings.pop(mapping).close(),
    "interruptAfter": lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds),
    "readFile": read_file,
    "writeFile": write_file,
    "dropPages": lambda fd: os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED),
    "digest": digest,
    "snapshot": snapshot,
    "walk": lambda directory: list(walk(directory)),
}


def decode(value):
    if isinstance(value, str):
        return value.encode("latin-1")
    return int(value["bigint"]) if isinstance(value, dict) else value


def call_as(user, call, args):
    if user is None:
        return call(*args)
    os.setgroups(user.get("groups", []))
    os.setresgid(user["gid"], user["gid"], 0)
    os.setresuid(user["uid"], user["uid"], 0)
    try:
        return call(*args)
    finally:
        os.setresuid(0, 0, 0)
        os.setresgid(0, 0, 0)
        os.setgroups([])


def main():
    os.umask(0)
    signal.signal(signal.SIGALRM, interrupt)
    # A lease is kept until the test gives it up.
    signal.signal(signal.SIGIO, signal.SIG_IGN)
    for line in sys.stdin:
        request = json.loads(line)
        try:
            args = [decode(value) for value in request["args"]]
            reply = {"result": call_as(request.get("user"), CALLS[request["call"]], args)}
        except OSError as error:
            reply = {"error": ERROR_NAMES[error.errno]}
        print(json.dumps(reply, default=lambda data: data.decode("latin-1")), flush=True)


main()
