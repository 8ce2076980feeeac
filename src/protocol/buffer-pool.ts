// Reusable buffers for bulk data. A fresh buffer for each frame would make the garbage collector
// cost more than the encryption. Giving one back is optional; doing so while it is in use is not.
import { LIMITS } from './limits';

/** Room before the data for a frame's other fields, so that both leave in one write. */
const HEADROOM_BYTES = 256;
const CAPACITY_BYTES = LIMITS.readBytes + HEADROOM_BYTES;
const POOLED_FROM_BYTES = 64 * 1024;
const MAX_SPARE = 64;

const spare: ArrayBufferLike[] = [];
const taken = new WeakSet<ArrayBufferLike>();

/** Uninitialised. */
export function takeBuffer(length: number): Buffer {
  if (length < POOLED_FROM_BYTES || length > CAPACITY_BYTES) return Buffer.allocUnsafe(length);
  const memory = spare.pop() ?? Buffer.allocUnsafeSlow(HEADROOM_BYTES + CAPACITY_BYTES).buffer;
  taken.add(memory);
  return Buffer.from(memory, HEADROOM_BYTES, length);
}

export function copyOf(data: Buffer): Buffer {
  const copy = takeBuffer(data.length);
  copy.set(data);
  return copy;
}

/** Takes any buffer, or any part of one. */
export function giveBack({ length, buffer }: Buffer): void {
  if (length > 0 && taken.delete(buffer) && spare.length < MAX_SPARE) spare.push(buffer);
}

/** `data` with `length` more bytes in front, if it came from here and they fit. */
export function withHeadroom(data: Buffer, length: number): Buffer | undefined {
  if (length > HEADROOM_BYTES || data.length < POOLED_FROM_BYTES) return undefined;
  if (data.byteOffset !== HEADROOM_BYTES || !taken.has(data.buffer)) return undefined;
  return Buffer.from(data.buffer, HEADROOM_BYTES - length, length + data.length);
}
