// What each kind of change does to a file's attributes, as the server's kernel would do it. These are pure
// functions, so the overlay can replay them on whatever the server has said since.
import type { NewTime } from '../../protocol/changes';
import type { Time } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import { type Attr, AttrFlag, FileType, type Owner, SETGID, isDirectory } from '../../protocol/structs';
import type { LocalChangeOf } from './local-change';
import type { Effect } from './node';

const DIRECTORY_BYTES = 4096;
const BLOCK_BYTES = 4096;
const SECTORS_PER_BLOCK = BLOCK_BYTES / 512;
const ACCESS_BITS = AttrFlag.read | AttrFlag.write | AttrFlag.execute;
const TYPES = { create: FileType.regular, mkdir: FileType.directory, symlink: FileType.symlink };

const blocksFor = (bytes: number): number => Math.ceil(bytes / BLOCK_BYTES) * SECTORS_PER_BLOCK;

/** What the server's account may do with a file that it owns, or with any if it is root. */
function accessTo(mode: number, account: Owner): number {
  if (account.uid !== 0) return (mode >> 6) & ACCESS_BITS;
  return isDirectory(mode) || mode & 0o111 ? ACCESS_BITS : ACCESS_BITS & ~AttrFlag.execute;
}

/** Every change moves the ctime, after which the times no longer vouch for the data. */
function changing(ctime: Time, fieldsOf: (attr: Attr) => Partial<Attr>): Effect {
  return (attr) => {
    const changed = { ...attr, ctime, ...fieldsOf(attr) };
    changed.flags &= ~AttrFlag.timesReliable;
    return changed;
  };
}

export function newFile(
  change: LocalChangeOf<keyof typeof TYPES>,
  ino: bigint,
  time: Time,
  account: Owner,
): Attr {
  const around = change.at.parent.attr;
  const { uid, gid } = change.owner ?? account;
  const [link, rights] = change.kind === 'symlink' ? [change.link, 0o777] : ['', change.mode & 0o7777];
  const isDir = change.kind === 'mkdir';
  const mode = TYPES[change.kind] | rights | (isDir ? around.mode & SETGID : 0);
  return {
    ino,
    generation: 0,
    mode,
    flags: link === '' ? accessTo(mode, account) | AttrFlag.predictable : 0,
    nlink: isDir && around.nlink > 1 ? 2 : 1,
    uid,
    gid: around.mode & SETGID ? around.gid : gid,
    rdev: 0,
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

export const moved = (time: Time): Effect => changing(time, () => ({}));

export const linked = (time: Time): Effect => changing(time, ({ nlink }) => ({ nlink: nlink + 1 }));

export const unlinked = (time: Time): Effect =>
  changing(time, ({ mode, nlink }) => ({ nlink: isDirectory(mode) ? 0 : Math.max(nlink - 1, 0) }));

/** The effect on a directory. Some file systems do not count subdirectories, and always report an `nlink` of 1. */
export const namesChanged = (time: Time, subdirectories: number): Effect =>
  changing(time, ({ nlink }) => ({ mtime: time, nlink: nlink > 1 ? nlink + subdirectories : nlink }));

export const written = (time: Time, offset: number, length: number): Effect =>
  changing(time, ({ size, blocks }) => {
    const end = Math.max(size, offset + length);
    return {
      mtime: time,
      size: end,
      blocks: Math.min(blocks + blocksFor(length), Math.max(blocksFor(end), blocks)),
    };
  });

const timeOr = ({ set, time }: NewTime, kept: Time): Time => (set === 'keep' ? kept : time);

/** The effect of a setattr, whose times must be `given` or `keep`. */
export function set(time: Time, change: LocalChangeOf<'setattr'>, account: Owner): Effect {
  const { mode: rights, uid, gid, size, atime, mtime } = change;
  return changing(time, (attr) => {
    const mode = rights === undefined ? attr.mode : (attr.mode & FileType.mask) | rights;
    return {
      mode,
      flags: rights === undefined ? attr.flags : (attr.flags & ~ACCESS_BITS) | accessTo(mode, account),
      uid: uid ?? attr.uid,
      gid: gid ?? attr.gid,
      atime: timeOr(atime, attr.atime),
      mtime: timeOr(mtime, attr.mtime),
      size: size ?? attr.size,
      blocks: size === undefined ? attr.blocks : Math.min(attr.blocks, blocksFor(size)),
    };
  });
}
