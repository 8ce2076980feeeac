// Changing attributes, and extended attributes.
import { chmodSync, ftruncateSync } from 'node:fs';
import {
  KEEP_ID,
  UTIME_NOW,
  UTIME_OMIT,
  changeOwner,
  pathOf,
  setTimes,
  truncate,
} from '../../platform/files';
import { getXattr, listXattrs, removeXattr, setXattr } from '../../platform/xattrs';
import type { Time } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { NewTime } from '../../protocol/operations';
import { OpenFlag, XATTR_PREFIX } from '../../protocol/structs';
import type { Handlers } from '../session/scope';

const timespec = ({ set, time }: NewTime): Time =>
  set === 'given' ? time : { seconds: 0n, nanoseconds: set === 'now' ? UTIME_NOW : UTIME_OMIT };

/** The other namespaces hold capabilities, ACLs and security labels, which are not a client's to set. */
function userAttribute(name: string): string {
  if (name.includes('\0')) throw new FsError('EINVAL');
  if (!name.startsWith(XATTR_PREFIX)) throw new FsError('ENOTSUP');
  return name;
}

export const metadata: Handlers<'setattr' | 'getXattr' | 'listXattrs' | 'setXattr' | 'removeXattr'> = {
  setattr(scope, { target, mode, uid, gid, size, atime, mtime }) {
    const fd = scope.resolve(target);
    // In this order because chown clears setuid, and truncating moves the time.
    if (uid !== undefined || gid !== undefined) changeOwner(fd, uid ?? KEEP_ID, gid ?? KEEP_ID);
    if (size !== undefined) {
      if (size === Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
      const writable = target.handle !== 0 && scope.handle(target.handle).flags & OpenFlag.write;
      if (writable) ftruncateSync(fd, size);
      else truncate(fd, size);
    }
    if (mode !== undefined) chmodSync(pathOf(fd), mode & 0o7777);
    if (atime.set !== 'keep' || mtime.set !== 'keep') setTimes(fd, [timespec(atime), timespec(mtime)]);
    return { attr: scope.describe(fd) };
  },

  getXattr: (scope, { target, name }) => ({
    value: getXattr(pathOf(scope.resolve(target)), userAttribute(name)),
  }),

  listXattrs: (scope, { target }) => ({
    names: listXattrs(pathOf(scope.resolve(target))).filter((name) => name.startsWith(XATTR_PREFIX)),
  }),

  setXattr(scope, { target, name, flags, value }) {
    const fd = scope.resolve(target);
    setXattr(pathOf(fd), userAttribute(name), value, flags);
    return { attr: scope.describe(fd) };
  },

  removeXattr(scope, { target, name }) {
    const fd = scope.resolve(target);
    removeXattr(pathOf(fd), userAttribute(name));
    return { attr: scope.describe(fd) };
  },
};
