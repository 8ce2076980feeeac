// Finds out when the server had the whole result of a change, in the same way for every system.
//
// The time comes from the server's own file times, afterwards. Checking often enough to see the moment itself would
// take a core from what is measured, and asking the client would warm its caches.
import { setTimeout as sleep } from 'node:timers/promises';
import { shell } from './programs.mjs';

const POLL_MS = 250;
/** So long without a change on the server means that no rewrite of a file is still on its way. */
export const QUIET_MS = 500;
const GIVE_UP_MS = 30_000;

/** These hold inode numbers, times, their own path, or what a program found out about the file system. */
const DIFFERS_BY_PLACE = String.raw`.*/(\.git/(index|config)|wc\.db|\.package-lock\.json|venv/bin/.*|pyvenv\.cfg|RECORD|.*\.pyc)`;

const DESCRIBE = String.raw`
  cd "$1"; find . -printf '%y %p\n'
  find . -regextype posix-extended -type f ! -regex "$2" -exec cksum {} +`;

/** A line for each name beneath `directory`, and one for each checksum that is the same wherever the work is done. */
export const describeTree = async (directory) =>
  new Set((await shell(DESCRIBE, directory, DIFFERS_BY_PLACE)).split('\n'));

/** A removal counts too, since it changes its directory. */
const lastChangeIn = (directory) =>
  shell(String.raw`find "$1" -printf '%C@\n' | sort -n | tail -1`, directory).then(
    (seconds) => 1000 * Number(seconds),
    // A name went away under `find`.
    () => Date.now(),
  );

/** Waits until `directory` is as `expected` describes. Returns the time of day of its last change. */
export async function arrivalTime(directory, expected) {
  const startedAt = Date.now();
  for (;;) {
    await sleep(POLL_MS);
    const changedAt = await lastChangeIn(directory);
    const quietMs = Date.now() - Math.max(changedAt, startedAt);
    if (quietMs < QUIET_MS) continue;
    const found = await describeTree(directory).catch(() => new Set());
    const wrong = [...expected, ...found].find((line) => expected.has(line) !== found.has(line));
    if (wrong === undefined) return lastChangeIn(directory);
    if (quietMs > GIVE_UP_MS || Date.now() - startedAt > 10 * GIVE_UP_MS)
      throw new Error(`the server ${found.has(wrong) ? 'is left with' : 'never got'} "${wrong}"`);
  }
}
