// Byte-range locks in the server's kernel. Each owner on the client gets a description of its own
// for each file, so owners conflict with each other, with other clients and with local programs.
import { close } from '../../platform/files';
import { type RangeLock, findConflict, heldLocks, setRangeLock } from '../../platform/locks';
import { statAt } from '../../platform/stat';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { LOCK_TO_END, OpenFlag } from '../../protocol/structs';
import { openRegular } from '../export/open-file';
import type { Handle } from './handles';

interface Description {
  fd: number;
  writable: boolean;
  /** Through which the last lock was taken. */
  handle: Handle;
}

function fileKey({ fd }: Handle): string {
  const { device, ino } = statAt(fd, '', false);
  return `${device}.${ino}.`;
}

function describeAgain(handle: Handle, mayWrite: boolean): Description {
  const writable = (handle.flags & OpenFlag.write) !== 0;
  const flags = (writable ? OpenFlag.write : 0) | (mayWrite ? OpenFlag.reopen : 0);
  // Able to read too if the mode allows, since the owner's next lock may be a read lock.
  for (const attempt of writable ? [flags | OpenFlag.read, flags] : [OpenFlag.read]) {
    try {
      return { fd: openRegular(handle.fd, attempt), writable, handle };
    } catch {
      continue;
    }
  }
  throw new FsError('ENOLCK');
}

export class LockOwners {
  private readonly descriptions = new Map<string, Description>();

  /** Throws EAGAIN if another owner is in the way. */
  set(handle: Handle, owner: bigint, lock: RangeLock, mayWrite: boolean): void {
    const key = `${fileKey(handle)}${owner}`;
    const known = this.descriptions.get(key);
    if (lock.type === 'unlock') {
      if (lock.start === 0n && lock.end === LOCK_TO_END) this.drop(key);
      else if (known) setRangeLock(known.fd, lock);
      return;
    }
    if (known && (known.writable || lock.type === 'read')) {
      setRangeLock(known.fd, lock);
      known.handle = handle;
      return;
    }
    if (this.descriptions.size >= LIMITS.handles) throw new FsError('ENOLCK');

    const description = describeAgain(handle, mayWrite);
    this.descriptions.set(key, description);
    try {
      // A read-only description holds only read locks, which the writable one can take over unopposed.
      if (known) for (const held of heldLocks(known.fd)) setRangeLock(description.fd, held);
    } finally {
      if (known) close(known.fd);
    }
    try {
      setRangeLock(description.fd, lock);
    } catch (error) {
      if (!known) this.drop(key);
      throw error;
    }
  }

  /** The lock in the way, with its owner if that is one of this session's. */
  test(handle: Handle, owner: bigint, lock: RangeLock): RangeLock & { owner: bigint | undefined } {
    const file = fileKey(handle);
    const own = this.descriptions.get(`${file}${owner}`);
    const conflict = findConflict((own ?? handle).fd, lock);
    const isConflict = ({ start, end }: RangeLock): boolean =>
      start === conflict.start && end === conflict.end;
    if (conflict.type !== 'unlock') {
      for (const [key, other] of this.descriptions) {
        if (other !== own && key.startsWith(file) && heldLocks(other.fd).some(isConflict)) {
          return { ...conflict, owner: BigInt(key.slice(file.length)) };
        }
      }
    }
    return { ...conflict, owner: undefined };
  }

  onClosing(handle: Handle): void {
    for (const [key, description] of this.descriptions) if (description.handle === handle) this.drop(key);
  }

  private drop(key: string): void {
    const description = this.descriptions.get(key);
    if (description) close(description.fd);
    this.descriptions.delete(key);
  }
}
