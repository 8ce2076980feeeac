// An export may span several disks. Their inode numbers are kept apart, in a way that shows the disk.

const PACKED = 1n << 52n;
const HASHED = 1n << 63n;

/** For a file on another file system than the root's, whose files keep their numbers. */
export function inoOnOtherDisk(disk: number, ino: bigint): bigint {
  if (disk < 2 ** 20 && ino < 2n ** 32n) return PACKED | (BigInt(disk) << 32n) | ino;
  return BigInt.asUintN(64, ino ^ (BigInt(disk) * 0x9e3779b97f4a7c15n)) | HASHED;
}

/** A number for the disk that an exported inode is on. All disks with hashed inode numbers share one. */
export function diskOf(ino: bigint): number {
  if (ino >= HASHED) return -1;
  return ino >> 52n === 1n ? Number((ino - PACKED) >> 32n) : 0;
}

let madeUp = 0;

/** For a file that was gone before its own number could be read. No file is likely ever to have it. */
export const madeUpIno = (nowMs: number): bigint =>
  HASHED | (BigInt(Math.floor(nowMs)) << 16n) | BigInt(madeUp++ & 0xffff);
