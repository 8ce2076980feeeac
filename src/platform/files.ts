// The file system calls that Node lacks or rounds. Names are bytes, held one to a character.
import { constants } from 'node:fs';
import { constants as system } from 'node:os';
import { At } from './at-flags';
import { SystemError, addressOf, bind, cString, hasCode, lastErrno } from './libc';
import { SystemCall } from './system-calls';

export const O_PATH = 0o10000000;
export const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
export const O_CLOEXEC = 0o2000000;
const ALWAYS_AT_OPEN = O_CLOEXEC | constants.O_NOFOLLOW;
const RESOLVE_NO_XDEV = 1;
const RESOLVE_NO_SYMLINKS = 4;
const RESOLVE_BENEATH = 8;
const RWF_NOWAIT = 8;
const SYNC_FILE_RANGE_WRITE = 2;
const POSIX_FADV_DONTNEED = 4;
const F_GETFL = 3;
const F_SETFL = 4;
const F_DUPFD_CLOEXEC = 1030;
const FS_IOC_GETFLAGS = 0x80086601;
const FS_CASEFOLD_FL = 0x40000000;
export const UTIME_NOW = 2 ** 30 - 1;
export const UTIME_OMIT = 2 ** 30 - 2;
/** The smallest page size that any machine has. */
export const PAGE_BYTES = 4096;
export const KEEP_ID = 2 ** 32 - 1;

const c = {
  openat: bind('int openat(int, const void*, int, uint)'),
  openat2: bind('long syscall(long, long, const void*, const void*, long)'),
  close: bind('int close(int)'),
  mkdirat: bind('int mkdirat(int, const void*, uint)'),
  mknodat: bind('long syscall(long, long, const void*, long, long)'),
  symlinkat: bind('int symlinkat(const void*, int, const void*)'),
  linkat: bind('int linkat(int, const void*, int, const void*, int)'),
  unlinkat: bind('int unlinkat(int, const void*, int)'),
  renameat2: bind('int renameat2(int, const void*, int, const void*, uint)'),
  readlinkat: bind('long readlinkat(int, const void*, void*, size_t)'),
  fchownat: bind('int fchownat(int, const void*, uint, uint, int)'),
  utimensat: bind('int utimensat(int, const void*, const void*, int)'),
  faccessat: bind('int faccessat(int, const void*, int, int)'),
  fstatvfs: bind('int fstatvfs(int, void*)'),
  truncate: bind('int truncate(const void*, int64_t)'),
  getdents64: bind('long syscall(long, long, void*, long)'),
  lseek: bind('int64_t lseek(int, int64_t, int)'),
  preadv2: bind('long preadv2(int, const void*, int, int64_t, int)'),
  pwrite: bind('long pwrite(int, const void*, size_t, int64_t)'),
  write: bind('long write(int, const void*, size_t)'),
  dup3: bind('int dup3(int, int, int)'),
  ioctl: bind('int ioctl(int, ulong, void*)'),
  fcntl: bind('int fcntl(int, int, long)'),
  syncFileRange: bind('int sync_file_range(int, int64_t, int64_t, uint)'),
  syncfs: bind('int syncfs(int)'),
  fadvise: bind('int posix_fadvise(int, int64_t, int64_t, int)'),
  fallocate: bind('int fallocate(int, int, int64_t, int64_t)'),
  copyFileRange: bind('long copy_file_range(int, void*, int, void*, size_t, uint)'),
};

/** A path to exactly the file that `fd` refers to, for calls that take no O_PATH descriptor. */
export const pathOf = (fd: number): string => `/proc/self/fd/${fd}`;

export const openAt = (dir: number, name: string, flags: number, mode = 0): number =>
  c.openat(dir, cString(name), flags | ALWAYS_AT_OPEN, mode);

/** As `openAt`, and undefined if the file is not there. A miss that is expected should not cost an exception. */
export function openIfThere(dir: number, name: string, flags: number): number | undefined {
  const fd = c.openat.unchecked(dir, cString(name), flags | ALWAYS_AT_OPEN, 0);
  if (fd >= 0) return fd;
  const errno = lastErrno();
  if (errno === system.errno.ENOENT) return undefined;
  throw new SystemError(errno);
}

export const reopen = (fd: number, flags: number): number =>
  c.openat(At.workingDirectory, cString(pathOf(fd)), flags | O_CLOEXEC | constants.O_NONBLOCK, 0);

function openerBeneath(rules: number): (dir: number, path: string) => number {
  const how = Buffer.alloc(24);
  how.writeUInt32LE(O_PATH | ALWAYS_AT_OPEN, 0);
  how.writeUInt32LE(RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS | rules, 16);
  return (dir, path) => c.openat2(SystemCall.openat2, dir, cString(path), how, how.length);
}

/** An O_PATH descriptor for `path` below `dir`, following no symlink. Needs Linux 5.6. */
export const openBeneath = openerBeneath(0);

/** As `openBeneath`, and never onto another mount. */
export const openOnSameMount = openerBeneath(RESOLVE_NO_XDEV);

export function close(fd: number): void {
  c.close.unchecked(fd);
}

/** A second number for the same open file description. */
export const duplicate = (fd: number): number => c.fcntl(fd, F_DUPFD_CLOEXEC, 0);

/** Closes what `fd` was, and makes it another number for `source`, in one step. */
export function replaceDescriptor(fd: number, source: number): void {
  c.dup3(source, fd, O_CLOEXEC);
}

const inodeFlags = Buffer.alloc(8);

/** Whether the open directory has `chattr +F`. */
export const foldsCase = (dir: number): boolean =>
  c.ioctl.unchecked(dir, FS_IOC_GETFLAGS, inodeFlags) === 0 &&
  (inodeFlags.readUInt32LE(0) & FS_CASEFOLD_FL) !== 0;

export const mkdirAt = (dir: number, name: string, mode: number): void =>
  void c.mkdirat(dir, cString(name), mode);

export const mknodAt = (dir: number, name: string, mode: number, rdev: number): void =>
  void c.mknodat(SystemCall.mknodat, dir, cString(name), mode, rdev);

export const symlinkAt = (link: string, dir: number, name: string): void =>
  void c.symlinkat(cString(link), dir, cString(name));

export const linkAt = (fd: number, dir: number, name: string): void =>
  void c.linkat(At.workingDirectory, cString(pathOf(fd)), dir, cString(name), At.follow);

export const removeAt = (dir: number, name: string, directory: boolean): void =>
  void c.unlinkat(dir, cString(name), directory ? At.removeDirectory : 0);

export const renameAt = (dir: number, name: string, newDir: number, newName: string, flags: number): void =>
  void c.renameat2(dir, cString(name), newDir, cString(newName), flags);

const linkBuffer = Buffer.alloc(4096);

export const readLinkAt = (dir: number, name: string): string =>
  linkBuffer.toString('latin1', 0, c.readlinkat(dir, cString(name), linkBuffer, linkBuffer.length));

export const changeOwner = (fd: number, uid: number, gid: number): void =>
  void c.fchownat(fd, cString(''), uid, gid, At.emptyPath | At.noFollow);

export function setTimes(fd: number, times: { seconds: bigint; nanoseconds: number }[]): void {
  const timespecs = Buffer.alloc(32);
  times.forEach(({ seconds, nanoseconds }, index) => {
    timespecs.writeUInt32LE(nanoseconds, timespecs.writeBigInt64LE(seconds, index * 16));
  });
  c.utimensat(At.workingDirectory, cString(pathOf(fd)), timespecs, 0);
}

/** An empty name means `dir` itself. */
export const mayAccess = (dir: number, name: string, mode: number): boolean =>
  (name === ''
    ? c.faccessat.unchecked(At.workingDirectory, cString(pathOf(dir)), mode, 0)
    : c.faccessat.unchecked(dir, cString(name), mode, At.noFollow)) === 0;

const diskFacts = Buffer.alloc(128);
/** Where `f_flag` is in a 64-bit `struct statvfs`. */
const MOUNT_FLAGS_AT = 72;
const ST_RDONLY = 1;

export function isOnReadOnlyDisk(fd: number): boolean {
  c.fstatvfs(fd, diskFacts);
  return (diskFacts.readUInt32LE(MOUNT_FLAGS_AT) & ST_RDONLY) !== 0;
}

export function truncate(fd: number, size: number): void {
  c.truncate(cString(pathOf(fd)), size);
}

export interface DirectoryEntry {
  name: string;
  ino: bigint;
  /** As in `st_mode`, or 0 if the file system does not say. */
  type: number;
}

const direntBuffer = Buffer.alloc(8 * 1024);

/** The next few entries of an open directory, `.` and `..` included. Empty at its end. */
export function readDirectory(fd: number): DirectoryEntry[] {
  const entries: DirectoryEntry[] = [];
  const length = c.getdents64(SystemCall.getdents64, fd, direntBuffer, direntBuffer.length);
  for (let at = 0; at < length; at += direntBuffer.readUInt16LE(at + 16)) {
    entries.push({
      name: direntBuffer.toString('latin1', at + 19, direntBuffer.indexOf(0, at + 19)),
      ino: direntBuffer.readBigUInt64LE(at),
      type: (direntBuffer.readUInt8(at + 18) & 0xf) << 12,
    });
  }
  return entries;
}

export const seek = (fd: number, offset: number, find: 'data' | 'hole'): number =>
  Math.min(c.lseek(fd, offset, find === 'data' ? 3 : 4), Number.MAX_SAFE_INTEGER);

function ioVector(data: Buffer): Buffer {
  const vector = Buffer.allocUnsafe(16);
  vector.writeBigUInt64LE(addressOf(data), 0);
  vector.writeBigUInt64LE(BigInt(data.length), 8);
  return vector;
}

/** Reads what the page cache holds. Negative if the read would wait for the disk, or fail. */
export const readIfCached = (fd: number, into: Buffer, offset: number): number =>
  c.preadv2.unchecked(fd, ioVector(into), 1, offset, RWF_NOWAIT);

/** Drops the file's cached pages, so that the next read sees what another machine has written. */
export function forgetCachedPages(fd: number): void {
  c.fadvise.unchecked(fd, 0, 0, POSIX_FADV_DONTNEED);
}

export function writeAll(fd: number, data: Buffer, offset: number): void {
  for (let done = 0; done < data.length;)
    done += c.pwrite(fd, data.subarray(done), data.length - done, offset + done);
}

/** Appends atomically, also to a descriptor that was opened without O_APPEND. */
export function appendAll(fd: number, data: Buffer): void {
  const flags = c.fcntl(fd, F_GETFL, 0);
  c.fcntl(fd, F_SETFL, flags | constants.O_APPEND);
  try {
    for (let done = 0; done < data.length;) done += c.write(fd, data.subarray(done), data.length - done);
  } finally {
    c.fcntl(fd, F_SETFL, flags);
  }
}

/** Syncs the whole file system that the file is on. */
export const syncDisk = (fd: number): Promise<unknown> => c.syncfs.inBackground(fd);

/** Starts writing the range to the disk. Any error is kept for fsync. */
export const startWriteBack = (fd: number, offset: number, length: number): Promise<unknown> =>
  c.syncFileRange.inBackground(fd, offset, length, SYNC_FILE_RANGE_WRITE).catch(() => undefined);

export const allocate = (fd: number, mode: number, offset: number, length: number): void =>
  void c.fallocate(fd, mode, offset, length);

function offsetPointer(offset: number): Buffer {
  const pointer = Buffer.alloc(8);
  pointer.writeBigInt64LE(BigInt(offset));
  return pointer;
}

export const copyRange = (
  from: number,
  fromOffset: number,
  to: number,
  offset: number,
  length: number,
): number => c.copyFileRange(from, offsetPointer(fromOffset), to, offsetPointer(offset), length, 0);

/** Runs `attempt`, and gives undefined if the file is not there. */
export function unlessMissing<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}
