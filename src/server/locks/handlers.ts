// A waiter tries again on a timer. That costs a few milliseconds of delay, but holds no thread,
// so any number can wait without starving other calls.
import { sleep } from '../../platform/clock';
import { hasCode } from '../../platform/libc';
import type { RangeLock } from '../../platform/locks';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply, Request } from '../../protocol/operations';
import { LOCK_TO_END } from '../../protocol/structs';
import type { Call, SessionHandlers } from '../session/call';
import type { Handle } from '../session/handles';
import type { LockedFile } from './locked-file';
import { msUntilReadersMayLock } from './writers-turn';

const MAX_PAUSE_MS = 16;

async function acquire(
  call: Call,
  handle: Handle,
  { type, waitMs }: Pick<Request<'flock'>, 'type' | 'waitMs'>,
  attempt: (file: LockedFile) => Promise<void>,
): Promise<Reply<'lock'>> {
  const { locks, lockLimits, guard, exported } = call.session;
  const { clock } = exported.machine;
  const deadline = clock.now() + Math.min(waitMs, LIMITS.lockWaitMs);
  for (let pause = 1; ; pause = Math.min(pause * 2, MAX_PAUSE_MS)) {
    try {
      await locks.on(handle, async (file) => {
        // Even a caller that would not wait is delayed, since it must not be told of a lock that nobody holds.
        const delayMs = guard.isReader && type !== 'unlock' && file.isEmpty && msUntilReadersMayLock(clock);
        if (delayMs) {
          call.stepAside();
          await sleep(clock, delayMs);
        }
        if (handle.closed || handle.lost) throw new FsError(handle.closed ? 'EBADF' : 'EIO');
        await attempt(file);
        lockLimits.onLocked();
      });
      break;
    } catch (error) {
      if (!hasCode(error, 'EAGAIN') || clock.now() >= deadline) throw error;
    }
    call.stepAside();
    await sleep(clock, pause);
    await call.admitAgain();
  }
  // The new holder must see all that the last one did.
  await exported.changes.flush();
  if (type === 'unlock') return { attr: await call.describe(handle) };
  const { value: attr } = await call.run('describeAnew', handle.fd);
  exported.volume.onLockTaken(call.session);
  return { attr };
}

function checkedRange({ type, start, end }: RangeLock): RangeLock {
  if (start > end || end > LOCK_TO_END) throw new FsError('EINVAL');
  return { type, start, end };
}

export const locking: SessionHandlers<'lock' | 'testLock' | 'flock'> = {
  lock(call, request) {
    const handle = call.handle(request.handle);
    const range = checkedRange(request);
    // The handle may be from before the device became a reader.
    if (range.type === 'write' && call.session.guard.isReader) throw new FsError('EBADF');
    return acquire(call, handle, request, (file) => file.setRange(handle, request.owner, range));
  },

  async testLock(call, request) {
    const handle = await call.openHandle(request.handle);
    return call.session.locks.on(handle, (file) => file.test(handle, request.owner, checkedRange(request)));
  },

  flock(call, request) {
    const handle = call.handle(request.handle);
    return acquire(call, handle, request, (file) => file.setWholeFile(handle, request.type));
  },
};
