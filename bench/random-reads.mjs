// Reads COUNT seeded 4 KiB blocks of FILE, one at a time. Prints their digest, and on standard
// error the microseconds taken, which leaves out Node's own start.
import { createHash } from 'node:crypto';
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';

const [file, count] = process.argv.slice(2);
const block = Buffer.alloc(4096);
const digest = createHash('sha1');
const start = performance.now();
const fd = openSync(file, 'r');
const blocks = Math.floor(fstatSync(fd).size / block.length);
for (let done = 0, state = 1; done < Number(count); done++) {
  state = (state * 48271) % 0x7fffffff;
  digest.update(block.subarray(0, readSync(fd, block, 0, block.length, (state % blocks) * block.length)));
}
closeSync(fd);
console.error(Math.round((performance.now() - start) * 1000));
console.log(digest.digest('hex'));
