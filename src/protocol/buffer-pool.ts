// Reusable buffers for bulk data. A fresh buffer for each frame would make the garbage collector
// cost more than the encryption. Giving one back is optional, and must not happen while it is in use.
import { LIMITS } from './limits';

/** Room before the data for a frame's other fields, so that both leave in one write. */
const HEADROOM_BYTES = 256;
const POOLED_FROM_BYTES = 64 * 1024;
const SPARE_BYTES_OF_A_SIZE = 12 * 1024 * 1024;

/** A block, with what the disk cache adds to it. */
const STORED_BLOCK_BYTES = LIMITS.blockBytes + 4096;

/** One size for a block, one for the largest read, and one for the largest write. */
const POOLS = [STORED_BLOCK_BYTES, LIMITS.readBytes, LIMITS.dataBytes].map((dataBytes) => ({
  capacity: dataBytes + HEADROOM_BYTES,
  spare: [] as ArrayBufferLike[],
}));
/** The buffers in use, each with the spare list that it returns to. */
const taken = new WeakMap<ArrayBufferLike, ArrayBufferLike[]>();

/** The buffer's contents are uninitialised. */
export function takeBuffer(length: number): Buffer {
  const pool = length < POOLED_FROM_BYTES ? undefined : POOLS.find(({ capacity }) => length <= capacity);
  if (!pool) return Buffer.allocUnsafe(length);
  const memory = pool.spare.pop() ?? Buffer.allocUnsafeSlow(HEADROOM_BYTES + pool.capacity).buffer;
  taken.set(memory, pool.spare);
  return Buffer.from(memory, HEADROOM_BYTES, length);
}

/** As `subarray`, which is slow even where it cuts nothing off. */
export const partOf = (data: Buffer, start: number, end: number): Buffer =>
  start === 0 && end >= data.length ? data : data.subarray(start, end);

/** The parts end to end, in a buffer from the pool. */
export function copyOf(...parts: Buffer[]): Buffer {
  const copy = takeBuffer(parts.reduce((sum, { length }) => sum + length, 0));
  parts.reduce((at, part) => at + part.copy(copy, at), 0);
  return copy;
}

/** Returns a buffer to its pool, given any non-empty part of it. Ignores a buffer that is not from a pool. */
export function giveBack({ length, buffer }: Buffer): void {
  const spare = length > 0 ? taken.get(buffer) : undefined;
  if (!spare) return;
  taken.delete(buffer);
  if (spare.length * buffer.byteLength < SPARE_BYTES_OF_A_SIZE) spare.push(buffer);
}

/** `data` with `length` more bytes in front, if it came from here and they fit. */
export function withHeadroom(data: Buffer, length: number): Buffer | undefined {
  if (length > HEADROOM_BYTES || data.length < POOLED_FROM_BYTES) return undefined;
  if (data.byteOffset !== HEADROOM_BYTES || !taken.has(data.buffer)) return undefined;
  return Buffer.from(data.buffer, HEADROOM_BYTES - length, length + data.length);
}
