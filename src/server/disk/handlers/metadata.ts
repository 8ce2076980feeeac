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
} from '../../../platform/files';
import { getXattr, listXattrs, removeXattr, setXattr } from '../../../platform/xattrs';
import type { Time } from '../../../protocol/codec';
import { FsError } from '../../../protocol/errors';
import { Feature } from '../../../protocol/features';
import type { NewTime, Request } from '../../../protocol/operations';
import { OpenFlag, type Target, XATTR_PREFIX, isAclName, isRegular } from '../../../protocol/structs';
import { openRegular } from '../open-file';
import type { Handlers, Scope } from '../scope';

const timespec = ({ set, time }: NewTime): Time =>
  set === 'given' ? time : { seconds: 0n, nanoseconds: set === 'now' ? UTIME_NOW : UTIME_OMIT };

/** The others hold capabilities and security labels, which are not a client's to set. */
const isOffered = ({ features }: Scope, name: string): boolean =>
  name.startsWith(XATTR_PREFIX) || (isAclName(name) && (features & Feature.acls) !== 0);

function offeredAttribute(scope: Scope, name: string): string {
  if (name.includes('\0')) throw new FsError('EINVAL');
  if (!isOffered(scope, name)) throw new FsError('ENOTSUP');
  return name;
}

function resize(scope: Scope, target: Target, fd: number, size: number): void {
  if (size === Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
  if (target.handle !== 0 && scope.handle(target.handle).writable) return ftruncateSync(fd, size);
  // truncate would hold this thread while a lease is broken, where an open says EAGAIN.
  if (isRegular(scope.identify(fd).mode)) scope.own(openRegular(fd, OpenFlag.write).fd);
  truncate(fd, size);
}

export type StatusChanges = Omit<Request<'setattr'>, 'target' | 'size'>;

/** In this order because chown clears setuid, and truncating moves the time. */
export function changeStatus(
  fd: number,
  { mode, uid, gid, atime, mtime }: StatusChanges,
  truncating?: () => void,
): void {
  if (uid !== undefined || gid !== undefined) changeOwner(fd, uid ?? KEEP_ID, gid ?? KEEP_ID);
  truncating?.();
  if (mode !== undefined) chmodSync(pathOf(fd), mode & 0o7777);
  if (atime.set !== 'keep' || mtime.set !== 'keep') setTimes(fd, [timespec(atime), timespec(mtime)]);
}

export const metadata: Handlers<'setattr' | 'getXattr' | 'listXattrs' | 'setXattr' | 'removeXattr'> = {
  setattr(scope, { target, size, ...changes }) {
    const fd = scope.resolve(target);
    changeStatus(fd, changes, size === undefined ? undefined : () => resize(scope, target, fd, size));
    return () => ({ attr: scope.describe(fd) });
  },

  getXattr(scope, { target, name }) {
    const path = pathOf(scope.resolve(target));
    return () => ({ value: getXattr(path, offeredAttribute(scope, name)) });
  },

  listXattrs(scope, { target }) {
    const path = pathOf(scope.resolve(target));
    return () => ({ names: listXattrs(path).filter((name) => isOffered(scope, name)) });
  },

  setXattr(scope, { target, name, flags, value }) {
    const fd = scope.resolve(target);
    setXattr(pathOf(fd), offeredAttribute(scope, name), value, flags);
    return () => ({ attr: scope.describe(fd) });
  },

  removeXattr(scope, { target, name }) {
    const fd = scope.resolve(target);
    removeXattr(pathOf(fd), offeredAttribute(scope, name));
    return () => ({ attr: scope.describe(fd) });
  },
};
