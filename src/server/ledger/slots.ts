// A ledger is a file of 64-byte slots. A slot starts with a number and a flag, and ends in two checksums: one of
// those two fields, and one of the rest. Release 0.1.0 writes neither sum, and may overwrite a slot that has them.
// So a slot is damaged if exactly one of its sums fits.
import { readSync, writeSync } from 'node:fs';

export const SLOT_BYTES = 64;
const KEY_BYTES = 9;
const SUMS_AT = 56;

const slot = Buffer.alloc(SLOT_BYTES);

/** FNV-1a, which is quick enough for every change. */
function sumOf(from: number, to: number): number {
  let sum = 0x811c9dc5;
  for (let at = from; at < to; at++) sum = Math.imul(sum ^ (slot[at] ?? 0), 0x01000193);
  return sum >>> 0;
}

/** Bytes beyond the file's end read as zeros. The result is valid until the next call. */
export const readHeader = (fd: number): Buffer => slot.fill(0, readSync(fd, slot, 0, SLOT_BYTES, 0));

/** Undefined if the slot is damaged or cut off. The result is valid until the next call. */
export function readSlot(fd: number, offset: number): Buffer | undefined {
  if (readSync(fd, slot, 0, SLOT_BYTES, offset) < SLOT_BYTES) return undefined;
  const keyFits = slot.readUInt32LE(SUMS_AT) === sumOf(0, KEY_BYTES);
  const restFits = slot.readUInt32LE(SUMS_AT + 4) === sumOf(KEY_BYTES, SUMS_AT);
  return keyFits === restFits ? slot : undefined;
}

export function writeSlot(fd: number, offset: number, fields: Buffer): void {
  slot.fill(0, fields.copy(slot), SUMS_AT);
  slot.writeUInt32LE(sumOf(0, KEY_BYTES), SUMS_AT);
  slot.writeUInt32LE(sumOf(KEY_BYTES, SUMS_AT), SUMS_AT + 4);
  writeSync(fd, slot, 0, SLOT_BYTES, offset);
}
