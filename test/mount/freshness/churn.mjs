// Replaces FILE by rename, each millisecond, until standard input closes. Each version repeats its
// own number, and its length follows from that number, so a reader can tell a whole one from a mix.
import { renameSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const CHURN = fileURLToPath(import.meta.url);
const LINE_COUNTS = [1, 700, 20, 40_000, 3];

export const version = (number) => `${number}\n`.repeat(LINE_COUNTS[number % LINE_COUNTS.length]);

if (process.argv[1] === CHURN) {
  const file = process.argv[2];
  process.stdin.resume();
  for (let number = 1; !process.stdin.readableEnded; number++) {
    writeFileSync(`${file}.new`, version(number));
    renameSync(`${file}.new`, file);
    await sleep(1);
  }
}
