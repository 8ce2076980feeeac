// The input in hand, kept in a file so that it is known even if its reader hangs or is killed.
import { existsSync, readFileSync, writevSync } from 'node:fs';

const HEADER_BYTES = 12;

export function writeRound(fd, { round, index, input }) {
  writevSync(fd, [Uint32Array.of(round, index, input.length), input], 0);
}

export function readRound(file) {
  const bytes = existsSync(file) ? readFileSync(file) : Buffer.alloc(0);
  if (bytes.length < HEADER_BYTES) return undefined;
  const [round, index, length] = new Uint32Array(Uint8Array.from(bytes.subarray(0, HEADER_BYTES)).buffer);
  return { round, index, input: bytes.subarray(HEADER_BYTES, HEADER_BYTES + length) };
}
