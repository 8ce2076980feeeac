// Compares and combines the versions of one file. These are pure functions.
import { sameTime } from '../../protocol/codec';
import { type Attr, AttrFlag, isDirectory, isRegular } from '../../protocol/structs';
import { sameSizeAndMtime } from '../cache/cache';
import { State, type StoredFile, type Version, printOf } from '../pin-store/pin-store';

const ACCESS_BITS = AttrFlag.read | AttrFlag.write | AttrFlag.execute;

export const sameXattrs = (a: Version, b: Version): boolean =>
  a.xattrs.length === b.xattrs.length &&
  a.xattrs.every(({ name, value }) => b.xattrs.some((other) => other.name === name && other.value === value));

/** False if either's data is unknown. */
export const sameContent = (a: Version | undefined, b: Version | undefined): boolean =>
  printOf(a) !== undefined && printOf(a) === printOf(b);

/** Whether all that a program can set is the same, but for the access time. */
export const sameAttributes = (a: Version, b: Version): boolean =>
  (['mode', 'uid', 'gid', 'accessAcl', 'defaultAcl'] as const).every(
    (field) => a.attr[field] === b.attr[field],
  ) &&
  sameTime(a.attr.mtime, b.attr.mtime) &&
  sameXattrs(a, b);

/** What a doubt about a change of attributes holds. The mtime stands apart, since a write moves it too. */
export function attributePrintsOf({ attr, xattrs }: Version): { rights: string; mtime: string } {
  const { mode, uid, gid, accessAcl, defaultAcl, mtime } = attr;
  const named = xattrs.map(({ name, value }) => [name, value]).sort();
  return {
    rights: `rights ${JSON.stringify([mode, uid, gid, accessAcl || '', defaultAcl || '', named])}`,
    mtime: `mtime ${mtime.seconds}.${mtime.nanoseconds}`,
  };
}

/** Whether the server has changed the file's data in place. Where that is unknown, the size and mtime decide. */
export function isRewritten({ base, theirs }: StoredFile): boolean {
  if (!base || !theirs || !isRegular(base.attr.mode)) return false;
  return base.sum === '' || theirs.sum === ''
    ? !sameSizeAndMtime(base.attr, theirs.attr)
    : !sameContent(base, theirs);
}

export const isEdited = (file: StoredFile | undefined): boolean => ((file?.state ?? 0) & State.edited) !== 0;

/**
 * The server's version, with what this client has changed on top. Where both have set one attribute, the server's
 * stands. With `keepsData`, the data is this client's.
 */
export function combine(mine: Version, base: Version, theirs: Version, keepsData: boolean): Version {
  const attr: Attr = { ...theirs.attr };
  const take = <Field extends keyof Attr>(field: Field): void => void (attr[field] = mine.attr[field]);
  for (const field of ['mode', 'uid', 'gid', 'accessAcl', 'defaultAcl'] as const)
    if (theirs.attr[field] === base.attr[field]) take(field);
  if (keepsData) (['size', 'blocks', 'mtime', 'ctime'] as const).forEach(take);
  // The delivery itself moves a directory's mtime on the server.
  else if (
    isDirectory(attr.mode)
      ? !sameTime(mine.attr.mtime, base.attr.mtime)
      : sameTime(theirs.attr.mtime, base.attr.mtime)
  )
    take('mtime');
  const xattrs = sameXattrs(theirs, base) ? mine.xattrs : theirs.xattrs;
  const rights = (attr.mode === theirs.attr.mode ? theirs : mine).attr.flags & ACCESS_BITS;
  attr.flags = (attr.flags & ~(ACCESS_BITS | AttrFlag.hasXattrs | AttrFlag.timesReliable)) | rights;
  if (xattrs.length > 0) attr.flags |= AttrFlag.hasXattrs;
  return { attr, sum: keepsData ? mine.sum : theirs.sum, xattrs };
}
