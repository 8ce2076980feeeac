// Locks that belong to an open file description. A call waits only if its name says so.
import { bind } from './libc';

const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const F_SETLEASE = 1024;
const LOCK_NB = 4;
const TO_END = 2n ** 63n - 1n;
const RANGE_TYPES = ['read', 'write', 'unlock'] as const;
const FLOCK_TYPES = { read: 1, write: 2, unlock: 8 };

const fcntl = bind('int fcntl(int, int, void*)');
const fcntlWithNumber = bind('int fcntl(int, int, long)');
const flock = bind('int flock(int, int)');

export interface RangeLock {
  type: (typeof RANGE_TYPES)[number];
  start: bigint;
  /** The last byte. */
  end: bigint;
}

function flockStruct({ type, start, end }: RangeLock): Buffer {
  const struct = Buffer.alloc(32);
  struct.writeInt16LE(RANGE_TYPES.indexOf(type), 0);
  struct.writeBigInt64LE(start, 8);
  struct.writeBigInt64LE(end === TO_END ? 0n : end - start + 1n, 16);
  return struct;
}

export const setRangeLock = (fd: number, lock: RangeLock): void =>
  void fcntl(fd, F_OFD_SETLK, flockStruct(lock));

/** The lock that is in the way, or one of type `unlock`. */
export function findConflict(fd: number, lock: RangeLock): RangeLock {
  const struct = flockStruct(lock);
  fcntl(fd, F_OFD_GETLK, struct);
  const start = struct.readBigInt64LE(8);
  const length = struct.readBigInt64LE(16);
  return {
    type: RANGE_TYPES[struct.readInt16LE(0)] ?? 'unlock',
    start,
    end: length === 0n ? TO_END : start + length - 1n,
  };
}

export const setWholeFileLock = (fd: number, type: RangeLock['type']): void =>
  void flock(fd, FLOCK_TYPES[type] | LOCK_NB);

export const waitForWholeFileLock = (fd: number): void => void flock(fd, FLOCK_TYPES.write);

/**
 * Whether no other open file description of the file exists, which is when the kernel grants a write
 * lease. False too if this account may not ask. An open at that very moment raises SIGIO.
 */
export function isSoleOpener(fd: number): boolean {
  if (fcntlWithNumber.unchecked(fd, F_SETLEASE, RANGE_TYPES.indexOf('write')) < 0) return false;
  fcntlWithNumber.unchecked(fd, F_SETLEASE, RANGE_TYPES.indexOf('unlock'));
  return true;
}
