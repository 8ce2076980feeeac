// A waiter tries again on a timer. That costs a few milliseconds of delay, but holds no thread,
// so any number can wait without starving other calls.
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../../platform/libc';
import { type RangeLock, setWholeFileLock } from '../../platform/locks';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { LOCK_TO_END } from '../../protocol/structs';
import type { Handle } from '../session/handles';
import type { Handlers, Scope } from '../session/scope';

const MAX_PAUSE_MS = 16;

type Granted = Reply<'lock'>;

function acquire(
  scope: Scope,
  handle: Handle,
  waitMs: number,
  attempt: () => void,
): Granted | Promise<Granted> {
  const deadline = performance.now() + Math.min(waitMs, LIMITS.lockWaitMs);
  const tryUntilDeadline = (pause: number): Granted | Promise<Granted> => {
    if (handle.closed) throw new FsError('EBADF');
    try {
      attempt();
    } catch (error) {
      if (!hasCode(error, 'EAGAIN') || performance.now() >= deadline) throw error;
      return sleep(pause).then(() => tryUntilDeadline(Math.min(pause * 2, MAX_PAUSE_MS)));
    }
    // The new holder must see all that the last one did.
    scope.exported.changes.flush();
    return { attr: scope.describe(handle.fd) };
  };
  return tryUntilDeadline(1);
}

function checkedRange({ type, start, end }: RangeLock): RangeLock {
  if (start > end || end > LOCK_TO_END) throw new FsError('EINVAL');
  return { type, start, end };
}

export const locking: Handlers<'lock' | 'testLock' | 'flock'> = {
  lock(scope, request) {
    const handle = scope.handle(request.handle);
    const range = checkedRange(request);
    return acquire(scope, handle, request.waitMs, () =>
      scope.session.lockOwners.set(handle, request.owner, range, scope.exported.readWrite),
    );
  },

  testLock: (scope, request) =>
    scope.session.lockOwners.test(scope.handle(request.handle), request.owner, checkedRange(request)),

  flock(scope, request) {
    const handle = scope.handle(request.handle);
    handle.flocked = true;
    return acquire(scope, handle, request.waitMs, () => setWholeFileLock(handle.fd, request.type));
  },
};
