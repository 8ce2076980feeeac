// Receipts and ledgers are files of 64-byte slots. A slot starts with a number and a flag, and ends in two
// checksums: one of those two fields, and one of the rest. Release 0.1.0 writes neither sum, and may overwrite a
// slot that has them. So a slot is damaged if exactly one of its sums fits.
import { readSync, writeSync } from 'node:fs';
import { type Codec, Reader, Writer } from '../../protocol/codec';

export const SLOT_BYTES = 64;
const KEY_BYTES = 9;
const SUMS_AT = 56;

const writer = new Writer();
const bytes = Buffer.alloc(SLOT_BYTES);

/** FNV-1a, which is quick enough for every change. */
function sumOf(slot: Buffer, from: number, to: number): number {
  let sum = 0x811c9dc5;
  for (let at = from; at < to; at++) sum = Math.imul(sum ^ (slot[at] ?? 0), 0x01000193);
  return sum >>> 0;
}

/** Zeros beyond the file's end. The result is valid until the next call. */
export const readBytes = (fd: number, offset: number): Buffer =>
  bytes.fill(0, readSync(fd, bytes, 0, SLOT_BYTES, offset));

/** Undefined if it is damaged. */
export function readSlot<T>(codec: Codec<T>, fd: number, offset: number): T | undefined {
  const slot = readBytes(fd, offset);
  const keyFits = slot.readUInt32LE(SUMS_AT) === sumOf(slot, 0, KEY_BYTES);
  const restFits = slot.readUInt32LE(SUMS_AT + 4) === sumOf(slot, KEY_BYTES, SUMS_AT);
  try {
    return keyFits === restFits ? codec.read(new Reader(slot)) : undefined;
  } catch {
    return undefined;
  }
}

export function writeSlot<T>(codec: Codec<T>, value: T, fd: number, offset: number): void {
  writer.offset = 0;
  codec.write(writer, value);
  const slot = writer.buffer.fill(0, writer.offset, SUMS_AT);
  slot.writeUInt32LE(sumOf(slot, 0, KEY_BYTES), SUMS_AT);
  slot.writeUInt32LE(sumOf(slot, KEY_BYTES, SUMS_AT), SUMS_AT + 4);
  writeSync(fd, slot, 0, SLOT_BYTES, offset);
}
