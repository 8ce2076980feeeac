// Feeds a reader spoiled copies of good samples, in a child process with caps on time and memory.
//
// A target is an exported function in a module of its own. It gets `{ dir, random, ...options }`, where
// `dir` is an empty directory, and gives `{ samples, check }`. `samples` are Buffers.
// `check(input, { sample, index, intact, random })` runs the reader and asserts. It is called for each
// sample as it is, and then for each spoiled one. It may return a word for the outcome, to be counted.
// Both functions may be async.
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { defer, seedOr, start, tempDir } from '../../support/index.mjs';
import { readRound } from './round-file.mjs';

const CHILD = fileURLToPath(new URL('child.mjs', import.meta.url));
const START_MS = 60_000;
/** Node's code, heap and thread stacks, which the kernel's limit counts too. */
const NODE_MIB = 256;
const SHOWN_BYTES = 2048;

export const scaled = (rounds) => rounds * Number(process.env.NETFS_FUZZ_SCALE ?? 1);

/**
 * Runs the target `name` of the module at `url`, and gives the count of each outcome of the spoiled inputs.
 * `inputMs` caps the time for one input, and `memoryMiB` what the reader may add to the process. `prefix` is start()'s.
 * NETFS_SEED picks other damage, and NETFS_FUZZ_SCALE multiplies `rounds`.
 */
export async function fuzz(
  scope,
  url,
  name,
  { rounds = 2000, inputMs = 10_000, memoryMiB = 128, prefix = [], ...options } = {},
) {
  const top = tempDir(scope);
  const [dir, roundFile, resultFile] = ['dir', 'round', 'result'].map((each) => join(top, each));
  mkdirSync(dir);
  const seed = seedOr(1);
  const job = {
    url,
    name,
    seed,
    rounds: scaled(rounds),
    memoryMiB,
    roundFile,
    resultFile,
    options: { ...options, dir },
  };
  const child = start(
    scope,
    process.execPath,
    [`--max-old-space-size=${memoryMiB}`, CHILD, JSON.stringify(job)],
    {
      prefix: [...prefix, 'prlimit', '--core=0', `--data=${(NODE_MIB + memoryMiB) * 2 ** 20}`],
    },
  );

  let [round, since, stalled] = [undefined, performance.now(), false];
  const watchdog = setInterval(() => {
    const now = readRound(roundFile)?.round;
    if (now !== round) [round, since] = [now, performance.now()];
    stalled ||= performance.now() - since > (round === undefined ? START_MS : inputMs);
    if (stalled) child.killGroup();
  }, 100);
  defer(scope, () => clearInterval(watchdog));
  const { status, signal } = await child.closed;
  clearInterval(watchdog);
  if (status === 0 && existsSync(resultFile)) return JSON.parse(readFileSync(resultFile, 'utf8'));

  const last = readRound(roundFile);
  const where = last
    ? `round ${last.round}, sample ${last.index}, ${last.input.length} bytes: ${last.input.toString('hex', 0, SHOWN_BYTES)}`
    : 'before the first input';
  const how = stalled ? 'took too long' : `ended with ${signal ?? status}`;
  throw new Error(`${name} ${how} with NETFS_SEED=${seed}, ${where}\n${child.output.slice(-4000)}`);
}
