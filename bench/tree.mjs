// A large tree that looks like source code, and is the same each time.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { seededRandom } from '../test/support/random.mjs';
import { dayFiles } from './day-fixture.mjs';
import { shell } from './programs.mjs';

const MEAN_FILE_BYTES = 3000;

/**
 * Pieces of real source text, most of them small and a few large, at least four directories deep. With `areDistinct`,
 * each starts with its own number. Returns their total size.
 */
export async function writeTree(fixture, top, { files, inADirectory, areDistinct = false }) {
  const inDay = await dayFiles(fixture);
  const text = readFileSync(await shell(inDay('printf %s "$DAY/text"')));
  const random = seededRandom('tree');
  const depth = Math.max(4, `${Math.floor((files - 1) / inADirectory)}`.length);
  let bytes = 0;
  for (let file = 0; file < files; file++) {
    const digits = `${Math.floor(file / inADirectory)}`.padStart(depth, '0');
    const directory = join(top, ...[...digits].map((digit) => `part-${digit}`));
    if (file % inADirectory === 0) mkdirSync(directory, { recursive: true });
    const length = Math.ceil(-MEAN_FILE_BYTES * Math.log(1 - random.fraction()));
    const from = random.int(0, text.length - length);
    const heading = Buffer.from(areDistinct ? `/* ${file} */\n` : '');
    const contents = Buffer.concat([heading, text.subarray(from, from + length)]);
    writeFileSync(join(directory, `source-${file}.h`), contents);
    bytes += contents.length;
  }
  return bytes;
}
