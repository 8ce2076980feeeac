// What each kind of change does to a file's attributes, as the server's kernel would do it. These are pure
// functions, so the overlay can replay them on whatever the server has said since.
import type { Time } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import {
  type Attr,
  AttrFlag,
  FileType,
  type Owner,
  SETGID,
  copyOfAttr,
  isDirectory,
  typeOf,
} from '../../protocol/structs';
import type { Effect } from './node';
import type { ChangeOf, InTermsOf } from '../../protocol/changes';

const DIRECTORY_BYTES = 4096;
const BLOCK_BYTES = 4096;
const SECTORS_PER_BLOCK = BLOCK_BYTES / 512;
const ACCESS_BITS = AttrFlag.read | AttrFlag.write | AttrFlag.execute;
const TYPES = { create: FileType.regular, mkdir: FileType.directory, symlink: FileType.symlink, mknod: 0 };

const blocksFor = (bytes: number): number => Math.ceil(bytes / BLOCK_BYTES) * SECTORS_PER_BLOCK;

/** What the server's account may do with a file that it owns, or with any if it is root. */
function accessTo(mode: number, account: Owner): number {
  if (account.uid !== 0) return (mode >> 6) & ACCESS_BITS;
  return isDirectory(mode) || mode & 0o111 ? ACCESS_BITS : ACCESS_BITS & ~AttrFlag.execute;
}

/** Every change moves the ctime, after which the times no longer vouch for the data. */
function changing(ctime: Time, change?: (attr: Attr) => void): Effect {
  return (attr) => {
    const changed = copyOfAttr(attr);
    changed.ctime = ctime;
    changed.flags &= ~AttrFlag.timesReliable;
    change?.(changed);
    return changed;
  };
}

export function newFile(
  change: InTermsOf<unknown, unknown, ChangeOf<keyof typeof TYPES>>,
  around: Attr,
  ino: bigint,
  time: Time,
  account: Owner,
): Attr {
  const { uid, gid } = change.owner ?? account;
  const [link, rights] = change.kind === 'symlink' ? [change.link, 0o777] : ['', change.mode & 0o7777];
  const isDir = change.kind === 'mkdir';
  const type = change.kind === 'mknod' ? typeOf(change.mode) || FileType.regular : TYPES[change.kind];
  const mode = type | rights | (isDir ? around.mode & SETGID : 0);
  return {
    ino,
    generation: 0,
    mode,
    flags: link === '' ? accessTo(mode, account) | AttrFlag.predictable : 0,
    nlink: isDir && around.nlink > 1 ? 2 : 1,
    uid,
    gid: around.mode & SETGID ? around.gid : gid,
    rdev: change.kind === 'mknod' ? change.rdev : 0,
    size: isDir ? DIRECTORY_BYTES : link.length,
    blocks: isDir ? blocksFor(DIRECTORY_BYTES) : 0,
    atime: time,
    mtime: time,
    ctime: time,
    link,
    ttl: LIMITS.watchedAgeMs,
    btime: around.btime && time,
    accessAcl: '',
    defaultAcl: '',
  };
}

export const moved = (time: Time): Effect => changing(time);

export const linked = (time: Time): Effect => changing(time, (attr) => attr.nlink++);

export const unlinked = (time: Time): Effect =>
  changing(time, (attr) => (attr.nlink = isDirectory(attr.mode) ? 0 : Math.max(attr.nlink - 1, 0)));

/** The effect on a directory. Some file systems do not count subdirectories, and always report an `nlink` of 1. */
export const namesChanged = (time: Time, subdirectories: number): Effect =>
  changing(time, (attr) => {
    attr.mtime = time;
    if (attr.nlink > 1) attr.nlink += subdirectories;
  });

export const written = (time: Time, offset: number, length: number): Effect =>
  changing(time, (attr) => {
    const { blocks } = attr;
    attr.mtime = time;
    attr.size = Math.max(attr.size, offset + length);
    attr.blocks = Math.min(blocks + blocksFor(length), Math.max(blocksFor(attr.size), blocks));
  });

/** The effect of a setattr, whose times must be `given` or `keep`. */
export function set(
  time: Time,
  change: InTermsOf<unknown, unknown, ChangeOf<'setattr'>>,
  account: Owner,
): Effect {
  const { mode, uid, gid, size, atime, mtime } = change;
  return changing(time, (attr) => {
    if (mode !== undefined) {
      attr.mode = (attr.mode & FileType.mask) | mode;
      attr.flags = (attr.flags & ~ACCESS_BITS) | accessTo(attr.mode, account);
    }
    attr.uid = uid ?? attr.uid;
    attr.gid = gid ?? attr.gid;
    if (atime.set !== 'keep') attr.atime = atime.time;
    if (mtime.set !== 'keep') attr.mtime = mtime.time;
    if (size === undefined) return;
    attr.size = size;
    attr.blocks = Math.min(attr.blocks, blocksFor(size));
  });
}
