// A file system that has lost touch with a machine drops that machine's locks, and tells nobody. So each worker
// takes a liveness lock, on one byte of a shared file, before any other. While that holds, so do the later ones.
import { randomInt } from 'node:crypto';
import { constants } from 'node:fs';
import { close, reopen, replaceDescriptor } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { type RangeLock, setRangeLock } from '../../platform/locks';
import { JobAborted } from '../disk/job-aborted';

/** Two open descriptions of the shared file: `fd` holds the lock, and `testFd` tests it. Neither is ever closed. */
export interface LivenessLock {
  fd: number;
  testFd: number;
  lock: RangeLock;
}

export function takeLivenessLock(fd: number): LivenessLock {
  const byte = BigInt(randomInt(2 ** 47));
  // A read lock, so that `renewLivenessLock` can hold it twice.
  const lock: RangeLock = { type: 'read', start: byte, end: byte };
  setRangeLock(fd, lock);
  return { fd, testFd: reopen(fd, constants.O_RDWR), lock };
}

function isLocked({ testFd, lock }: LivenessLock): boolean {
  try {
    setRangeLock(testFd, { ...lock, type: 'write' });
    return false;
  } catch (error) {
    return hasCode(error, 'EAGAIN');
  }
}

export function checkLivenessLock(livenessLock: LivenessLock): void {
  if (!isLocked(livenessLock)) throw new JobAborted('locks lost');
  try {
    // This machine's own copy of a volume keeps a lock that the others have dropped. Taking it again asks them all.
    setRangeLock(livenessLock.fd, livenessLock.lock);
  } catch {
    throw new JobAborted('locks lost');
  }
}

/**
 * Takes the lock afresh, for a worker that holds no other. A replica forgets its locks when it restarts, so an
 * old lock would be lost once enough replicas had restarted, one after another.
 */
export function renewLivenessLock({ fd, testFd, lock }: LivenessLock): void {
  const fresh = reopen(testFd, constants.O_RDWR);
  try {
    setRangeLock(fresh, lock);
    replaceDescriptor(fd, fresh);
  } finally {
    close(fresh);
  }
}
