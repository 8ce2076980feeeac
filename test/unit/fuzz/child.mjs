// The process in which fuzz.mjs runs a target.
import assert from 'node:assert/strict';
import { openSync, writeFileSync } from 'node:fs';
import { seededRandom } from '../../support/random.mjs';
import { writeRound } from './round-file.mjs';
import { spoil } from './spoil.mjs';

const { url, name, seed, rounds, memoryMiB, roundFile, resultFile, options } = JSON.parse(process.argv[2]);

// The kernel refuses a huge Buffer, but a reader could catch that and call the input damaged.
let largestBuffer = 0;
for (const method of ['alloc', 'allocUnsafe', 'allocUnsafeSlow']) {
  const allocate = Buffer[method];
  Buffer[method] = (size, ...rest) => {
    if (size > largestBuffer) largestBuffer = size;
    return allocate(size, ...rest);
  };
}

const random = seededRandom(`${seed}/${name}`);
const { samples, check } = await (await import(url))[name]({ ...options, random });
assert.ok(samples.length > 0, 'the target has no samples');

const fd = openSync(roundFile, 'w');
const outcomes = {};
for (let round = 0; round < samples.length + rounds; round++) {
  const intact = round < samples.length;
  const index = intact ? round : random.int(0, samples.length - 1);
  const sample = samples[index];
  const input = intact ? Buffer.from(sample) : spoil(random, sample, samples);
  writeRound(fd, { round, index, input });
  const outcome = await check(input, { sample, index, intact, random });
  assert.ok(largestBuffer <= memoryMiB * 2 ** 20, `the reader asked for a Buffer of ${largestBuffer} bytes`);
  if (!intact && typeof outcome === 'string') outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
}
writeFileSync(resultFile, JSON.stringify(outcomes));
process.exit(0);
