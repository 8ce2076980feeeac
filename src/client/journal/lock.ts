// A client locks its files in `stateDir`. The kernel releases the locks when it dies, which is how others can tell.
import { hasCode } from '../../platform/libc';
import { setWholeFileLock } from '../../platform/locks';

export function tryLock(fd: number): boolean {
  try {
    setWholeFileLock(fd, 'write');
    return true;
  } catch (error) {
    if (!hasCode(error, 'EAGAIN')) throw error;
    return false;
  }
}
