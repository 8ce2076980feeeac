// The structs and flag values that several messages share.
import { type Value, bytes, count, struct, time, u16, u32, u64, u8, withFeature } from './codec';
import { Feature } from './features';

/** File types in `mode`, with their traditional values. */
export const FileType = {
  mask: 0o170000,
  fifo: 0o010000,
  characterDevice: 0o020000,
  directory: 0o040000,
  blockDevice: 0o060000,
  regular: 0o100000,
  symlink: 0o120000,
  socket: 0o140000,
} as const;

export const SETUID = 0o4000;
export const SETGID = 0o2000;

export const typeOf = (mode: number): number => mode & FileType.mask;
export const isDirectory = (mode: number): boolean => typeOf(mode) === FileType.directory;
export const isRegular = (mode: number): boolean => typeOf(mode) === FileType.regular;

export const AttrFlag = {
  /** What the server's account may do with the file. */
  execute: 1,
  write: 2,
  read: 4,
  hasXattrs: 8,
  /** Unchanged for so long that any further change will show in its times. */
  timesReliable: 16,
  /** A directory in which a file may answer to other spellings of its name. */
  ignoresCase: 32,
  /** In the reply to an open: the whole file has the digest in `unless`, so no data follows. */
  sameData: 64,
  /** The file's mode and owner tell which changes will succeed, and its file system keeps what they set. */
  predictable: 128,
} as const;

export const attr = struct({
  ino: u64,
  /** Tells apart files that had the same inode number, one after the other. */
  generation: u32,
  mode: u16,
  flags: u8,
  nlink: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  size: count,
  blocks: count,
  atime: time,
  mtime: time,
  ctime: time,
  /** A symlink's target. */
  link: bytes,
  /** Milliseconds for which the client may trust these attributes unless told otherwise. */
  ttl: u16,
  btime: withFeature(Feature.birthTimes, time),
  /** In the form of Linux's extended attributes: empty for none, and undefined if too long to come along. */
  accessAcl: withFeature(Feature.acls, bytes),
  defaultAcl: withFeature(Feature.acls, bytes),
});
export type Attr = Value<typeof attr>;

/** Several times faster than spreading. */
export const copyOfAttr = attr.copy;

/** Names a file: by handle if that is not 0, else by a path that must lead to `ino` if that is not 0. */
export const target = struct({ handle: u32, path: bytes, ino: u64, generation: u32 });
export type Target = Value<typeof target>;

export const owner = struct({ uid: u32, gid: u32 });
export type Owner = Value<typeof owner>;

export const OpenFlag = {
  read: 1,
  write: 2,
  truncate: 4,
  exclusive: 8,
  reopen: 16,
  unnamed: 32,
  noAccessTime: 64,
  append: 128,
} as const;
export const ACCESS_FLAGS = OpenFlag.read | OpenFlag.write;
export const WriteFlag = { append: 1 } as const;
export const RenameFlag = { noReplace: 1, exchange: 2 } as const;
export const XattrFlag = { create: 1, replace: 2 } as const;
export const AllocateFlag = { keepSize: 1, punchHole: 2, zeroRange: 16 } as const;

/** The `end` of a lock that reaches past any end of file. */
export const LOCK_TO_END = 2n ** 63n - 1n;

export const XATTR_PREFIX = 'user.';
export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

export const isAclName = (name: string): boolean => name === ACCESS_ACL || name === DEFAULT_ACL;

export const isValidName = (name: string): boolean =>
  name !== '' && name !== '.' && name !== '..' && !name.includes('/') && !name.includes('\0');

/** The rest of `path` after `dir`. Undefined if it does not lie there. The empty `dir` holds every path. */
export function pathBelow(dir: string, path: string): string | undefined {
  if (dir === '') return path;
  return `${path}/`.startsWith(`${dir}/`) ? path.slice(dir.length + 1) : undefined;
}

export const childPath = (dir: string, name: string): string => (dir === '' ? name : `${dir}/${name}`);

export const directoryOf = (path: string): string => path.slice(0, Math.max(path.lastIndexOf('/'), 0));

/** Whichever file is at that path. */
export const targetAt = (path: string): Target => ({ handle: 0, path, ino: 0n, generation: 0 });
