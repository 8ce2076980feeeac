// statx, whose layout is the same on every processor, the generation of an inode, and the id of a file system.
import { At } from './at-flags';
import { bind, cString } from './libc';
import { STATX_BASIC_STATS, STATX_BTIME, STATX_MNT_ID } from './statx-mask';

const MAX_HANDLE_BYTES = 128;
/** STATX_ATTR_IMMUTABLE, STATX_ATTR_APPEND and STATX_ATTR_VERITY. */
const PROTECTING_ATTRIBUTES = 0x10 | 0x20 | 0x100000;

const statx = bind('int statx(int, const void*, int, uint, void*)');
const fstatfs = bind('int fstatfs(int, void*)');
const nameToHandleAt = bind('int name_to_handle_at(int, const void*, void*, void*, int)');

interface Timespec {
  seconds: bigint;
  nanoseconds: number;
}

export interface Stat {
  device: number;
  /** Its id in the mount table. Undefined before Linux 5.8. */
  mount: number | undefined;
  ino: bigint;
  mode: number;
  nlink: number;
  uid: number;
  gid: number;
  rdev: number;
  size: number;
  blocks: number;
  atime: Timespec;
  mtime: Timespec;
  ctime: Timespec;
  /** The file is immutable, append-only or sealed by fs-verity. */
  isProtected: boolean;
  /** Undefined where the file system keeps none. */
  btime: Timespec | undefined;
}

const result = Buffer.alloc(256);
const fields = new DataView(result.buffer, result.byteOffset, result.length);
const u32 = (at: number): number => fields.getUint32(at, true);
const u53 = (at: number): number => Math.min(u32(at + 4) * 2 ** 32 + u32(at), Number.MAX_SAFE_INTEGER);
const timespec = (at: number): Timespec => ({
  seconds: fields.getBigInt64(at, true),
  nanoseconds: u32(at + 8),
});

/** The kernel's 32-bit form of a device number. */
export const deviceNumber = (major: number, minor: number): number =>
  ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;

/** An empty name means `dir` itself. Without `sync`, a network file system answers from memory. */
export function statAt(dir: number, name: string, sync = true): Stat {
  const flags = At.noFollow | At.noAutomount | At.emptyPath | (sync ? 0 : At.dontSync);
  statx(dir, cString(name), flags, STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID, result);
  return {
    device: deviceNumber(u32(136), u32(140)),
    mount: u32(0) & STATX_MNT_ID ? u32(144) : undefined,
    ino: fields.getBigUint64(32, true),
    mode: fields.getUint16(28, true),
    nlink: u32(16),
    uid: u32(20),
    gid: u32(24),
    rdev: deviceNumber(u32(128), u32(132)),
    size: u53(40),
    blocks: u53(48),
    atime: timespec(64),
    mtime: timespec(112),
    ctime: timespec(96),
    isProtected: (u32(8) & PROTECTING_ATTRIBUTES) !== 0,
    btime: u32(0) & STATX_BTIME ? timespec(80) : undefined,
  };
}

const fileSystemFacts = Buffer.alloc(128);
/** Where `f_fsid` is in a 64-bit `struct statfs`. */
const ID_AT = 56;

/** `magic` stands for the type. Each btrfs subvolume has an `id` of its own. */
export function fileSystemIdOf(fd: number): { magic: number; id: string } {
  fstatfs(fd, fileSystemFacts);
  return { magic: fileSystemFacts.readUInt32LE(0), id: fileSystemFacts.toString('hex', ID_AT, ID_AT + 8) };
}

const fileHandle = Buffer.alloc(8 + MAX_HANDLE_BYTES);
const mountId = Buffer.alloc(8);

/** A hash of the kernel's file handle, which differs when an inode number is used again. 0 if unknown. */
export function generationAt(dir: number, name: string): number {
  const gotHandle = (flags: number): boolean => {
    fileHandle.writeUInt32LE(MAX_HANDLE_BYTES, 0);
    return nameToHandleAt.unchecked(dir, cString(name), fileHandle, mountId, At.emptyPath | flags) === 0;
  };
  // Since Linux 6.5, file systems that cannot be exported over NFS, such as overlayfs, still give an id.
  if (!gotHandle(0) && !gotHandle(At.handleForIdentity)) return 0;
  let hash = 0x811c9dc5;
  for (let at = 8, end = 8 + fileHandle.readUInt32LE(0); at < end; at++) {
    hash = Math.imul(hash ^ (fileHandle[at] ?? 0), 0x01000193);
  }
  return hash >>> 0;
}
