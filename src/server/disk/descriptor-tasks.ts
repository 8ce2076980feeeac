// Jobs on descriptors that the main thread holds: opening them in other ways, and their locks.
import { constants } from 'node:fs';
import { isRoot } from '../../platform/credentials';
import { O_PATH, duplicate, reopen, replaceDescriptor } from '../../platform/files';
import { InotifyMask, addWatch } from '../../platform/inotify';
import {
  type RangeLock,
  findConflict,
  isSoleOpener,
  setRangeLock,
  setWholeFileLock,
} from '../../platform/locks';
import { FsError } from '../../protocol/errors';
import { ACCESS_FLAGS, type Attr, type Target, isDirectory } from '../../protocol/structs';
import { openRegular } from './open-file';
import { type ReadResult, NO_RESULT, type Scope } from './scope';

/** Locks to set on one open file description, in this order. */
export interface KernelLocks {
  fd: number;
  ranges: RangeLock[];
  wholeFile?: RangeLock['type'];
}

function keep(scope: Scope, fd: number): ReadResult<void> {
  const { ino, generation } = scope.identify(scope.own(fd));
  return () => scope.keep({ fd, ino, generation });
}

const isOwn = (scope: Scope, fd: number): boolean =>
  isRoot() || scope.attributes.peek(fd, '').uid === process.geteuid?.();

export const descriptorTasks = {
  describe: (scope: Scope, fd: number) => () => scope.describe(fd),

  /** Drops cached pages before describing, since another server may have written the file. */
  describeAnew(scope: Scope, fd: number): ReadResult<Attr> {
    scope.volume.refresh(fd);
    return () => scope.describe(fd);
  },

  openToSync(scope: Scope, target: Target): ReadResult<void> {
    const found = scope.resolve(target);
    const directory = isDirectory(scope.identify(found).mode);
    return keep(scope, directory ? reopen(found, constants.O_RDONLY) : openRegular(found, 0).fd);
  },

  /** Reopens the file with other flags, under the same descriptor number. */
  reopenInPlace(
    scope: Scope,
    { fd, flags, reversibly }: { fd: number; flags: number; reversibly?: boolean },
  ): ReadResult<void> {
    // Only the file's owner is sure to regain write access later, whatever becomes of the mode.
    if (reversibly && !isOwn(scope, fd)) throw new FsError('EPERM');
    const opened = flags & ACCESS_FLAGS ? openRegular(fd, flags).fd : reopen(fd, O_PATH);
    replaceDescriptor(fd, scope.own(opened));
    return NO_RESULT;
  },

  /** Makes an open file description to hold locks, with the first access in `wanted` that can be had. */
  openForLocks(
    scope: Scope,
    { fd, access, wanted }: { fd: number; access: number; wanted: number[] },
  ): ReadResult<number> {
    for (const flags of wanted) {
      const needed = flags & ACCESS_FLAGS;
      try {
        const readResult = keep(scope, needed & ~access ? openRegular(fd, flags).fd : duplicate(fd));
        return () => {
          readResult();
          return needed & ~access ? needed : access;
        };
      } catch {
        continue;
      }
    }
    throw new FsError('ENOLCK');
  },

  setLocks(_scope: Scope, { fd, ranges, wholeFile }: KernelLocks): ReadResult<void> {
    for (const range of ranges) setRangeLock(fd, range);
    if (wholeFile) setWholeFileLock(fd, wholeFile);
    return NO_RESULT;
  },

  findConflict:
    (_scope: Scope, { fd, lock }: { fd: number; lock: RangeLock }) =>
    () =>
      findConflict(fd, lock),

  /** Whether the open detector works here: only an owner gets a lease, and it misses other machines' opens. */
  canDetectOpens: (scope: Scope, fd: number) => () => isOwn(scope, fd) && !scope.identify(fd).remote,

  /** The kernel's proof that `fd` is the file's only opener, and a watch for later ones. */
  watchForOpens(_scope: Scope, { fd, inotifyFd }: { fd: number; inotifyFd: number }) {
    // The watch comes first, so that no open falls between the two.
    const found = { watch: addWatch(inotifyFd, fd, InotifyMask.open), alone: isSoleOpener(fd) };
    return () => found;
  },
};
