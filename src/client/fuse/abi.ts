// The kernel's FUSE messages (linux/fuse.h, protocol 7.31 and later), on a little-endian machine.
import { type Codec, count, struct, u32, u64 } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';

export const Opcode = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  flush: 25,
  opendir: 27,
  releasedir: 29,
  fsyncdir: 30,
  getlk: 31,
  setlk: 32,
  setlkw: 33,
  access: 34,
  create: 35,
  interrupt: 36,
  notifyReply: 41,
  batchForget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
  lseek: 46,
  copyFileRange: 47,
  tmpfile: 51,
  statx: 52,
} as const;

export const opcodes = (...names: (keyof typeof Opcode)[]): Set<number> =>
  new Set(names.map((name) => Opcode[name]));

export const byOpcode = <T>(table: Partial<Record<keyof typeof Opcode, T>>): Map<number, T> =>
  new Map(Object.entries(table).map(([name, value]) => [Opcode[name as keyof typeof Opcode], value]));

/** libfuse's FUSE_CAP_* bits. */
export const Capability = {
  asyncRead: 1 << 0,
  posixLocks: 1 << 1,
  atomicTruncate: 1 << 3,
  modesWithoutUmask: 1 << 6,
  flockLocks: 1 << 10,
  autoInvalidateData: 1 << 12,
  readdirplus: 1 << 13,
  asyncDirectIo: 1 << 15,
  parallelDirectoryOperations: 1 << 18,
  cacheSymlinks: 1 << 23,
} as const;
/** Has the kernel check ACLs. It then checks modes too. */
export const CHECK_ACLS = 1 << 19;

export const SetattrValid = {
  mode: 1,
  uid: 2,
  gid: 4,
  size: 8,
  atime: 16,
  mtime: 32,
  fh: 64,
  atimeNow: 128,
  mtimeNow: 256,
} as const;
export const OpenReplyFlag = { directIo: 1, keepCache: 2, cacheDirectory: 8 } as const;
export const WriteRequestFlag = { fromPageCache: 1, killPrivileges: 4 } as const;
export const Notification = { invalidateInode: 2, invalidateEntry: 3, retrieve: 5 } as const;
export const GETATTR_HAS_FH = 1;
export const FSYNC_DATA_ONLY = 1;
/** The kernel's `__FMODE_EXEC`, among the flags of an open and of its release. */
export const FOR_EXECUTION = 0x20;
export const EXPIRE_ONLY = 1;
export const FIRST_MINOR_WITH_EXPIRE_ONLY = 38;
export const LOCK_IS_FLOCK = 1;
export const LOCK_TYPES = ['read', 'write', 'unlock'] as const;
export const REPLY_HEADER_BYTES = 16;

/** A string of bytes that ends in NUL. */
const name: Codec<string> = {
  write(writer, value) {
    const at = writer.take(value.length + 1);
    writer.buffer.write(`${value}\0`, at, 'latin1');
  },
  read(reader) {
    const end = reader.buffer.indexOf(0, reader.offset);
    if (end < 0) throw new FsError('EINVAL');
    return reader.buffer.toString('latin1', reader.take(end + 1 - reader.offset), end);
  },
};

const transfer = {
  fh: count,
  offset: count,
  size: u32,
  transferFlags: u32,
  lockOwner: count,
  flags: u32,
  pad: u32,
};
const fileLock = { start: u64, end: u64, type: u32, pid: u32 };

export const requests = {
  name,
  forget: struct({ id: count, lookups: count }),
  batchForget: struct({ total: u32, pad: u32 }),
  setattr: struct({
    valid: u32,
    pad: u32,
    fh: count,
    size: count,
    lockOwner: count,
    atime: u64,
    mtime: u64,
    ctime: u64,
    atimeNs: u32,
    mtimeNs: u32,
    ctimeNs: u32,
    mode: u32,
    unused: u32,
    uid: u32,
    gid: u32,
  }),
  symlink: struct({ name, link: name }),
  mknod: struct({ mode: u32, rdev: u32, umask: u32, pad: u32, name }),
  mkdir: struct({ mode: u32, umask: u32, name }),
  rename: struct({ newDir: count, name, newName: name }),
  rename2: struct({ newDir: count, flags: u32, pad: u32, name, newName: name }),
  link: struct({ id: count, name }),
  open: struct({ flags: u32 }),
  create: struct({ flags: u32, mode: u32, umask: u32, openFlags: u32, name }),
  transfer: struct(transfer),
  release: struct({ fh: count, flags: u32 }),
  flush: struct({ fh: count, pad: count, lockOwner: u64 }),
  notifyReply: struct({ pad: count, offset: count, size: u32, pad2: u32, pad3: count, pad4: count }),
  fsync: struct({ fh: count, flags: u32 }),
  setxattr: struct({ size: u32, flags: u32, name }),
  getxattr: struct({ size: u32, pad: u32, name }),
  lock: struct({ fh: count, owner: u64, ...fileLock, lockFlags: u32 }),
  fallocate: struct({ fh: count, offset: count, length: count, mode: u32 }),
  lseek: struct({ fh: count, offset: count, whence: u32 }),
  copyFileRange: struct({
    fh: count,
    offset: count,
    toId: count,
    toFh: count,
    toOffset: count,
    length: count,
  }),
};

export const replies = {
  open: struct({ fh: count, flags: u32, pad: u32 }),
  size: struct({ size: u32, pad: u32 }),
  statfs: struct({
    blocks: count,
    blocksFree: count,
    blocksAvailable: count,
    files: count,
    filesFree: count,
    blockSize: u32,
    nameLength: u32,
    fragmentSize: u32,
    pad: u32,
    spare1: count,
    spare2: count,
    spare3: count,
  }),
  lock: struct(fileLock),
  dirent: struct({ ino: u64, nextOffset: count, nameLength: u32, type: u32 }),
  invalidateInode: struct({ id: count, offset: u64, length: count }),
  retrieve: struct({ serial: count, id: count, offset: count, size: u32, pad: u32 }),
  invalidateEntry: struct({ parentId: count, nameLength: u32, flags: u32, name }),
};
