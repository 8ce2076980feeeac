import fs from 'node:fs';

/** Its size is larger than any cap on memory, and it takes no room. */
export function writeSparse(file, start) {
  fs.writeFileSync(file, start);
  fs.truncateSync(file, 2 ** 30);
}
