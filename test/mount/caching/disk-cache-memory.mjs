// Run with --expose-gc and an empty directory. Prints the memory that a disk cache keeps in use.
import { linkSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DiskCache } from '../../../dist/client/disk-cache/disk-cache.js';

const BLOCKS = 30_000;
const [, , dir] = process.argv;
const keyOf = (number) => number.toString(16).padStart(32, '0');

function inUse() {
  // The second collection waits for the buffers that the first has found.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

mkdirSync(join(dir, 'blocks-1'), { mode: 0o700 });
writeFileSync(join(dir, 'empty'), '');
for (let number = 0; number < BLOCKS; number++)
  linkSync(join(dir, 'empty'), join(dir, 'blocks-1', `${keyOf(number)}-4`));

const atStart = inUse();
const cache = new DiskCache(dir, 2 ** 31, console);
await cache.open();
const whenOpen = inUse();
// Nothing is written before this loop ends.
for (let number = BLOCKS; number < 2 * BLOCKS; number++) {
  // As in a client, other small buffers come and go in between.
  cache.store(keyOf(number), { data: Buffer.allocUnsafe(3000).subarray(0, 10), stamp: '1:2:3' });
}
console.log(
  JSON.stringify({ bytesPerBlock: (whenOpen - atStart) / BLOCKS, backlogBytes: inUse() - whenOpen }),
);
process.exit(0);
