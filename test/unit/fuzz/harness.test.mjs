// The fuzzer catches each kind of fault, and says how to meet it again.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fuzz } from './fuzz.mjs';

const PLANTED = new URL('planted-faults.mjs', import.meta.url);

test('a sound reader passes, and a seed gives the same inputs again', async (t) => {
  const outcomes = await fuzz(t, PLANTED, 'sound');
  assert.deepEqual(Object.keys(outcomes).sort(), ['damaged', 'short', 'whole']);
  assert.deepEqual(await fuzz(t, PLANTED, 'sound'), outcomes);
});

for (const [name, symptom, caps] of [
  ['throws', /RangeError/],
  ['spins', /took too long/, { inputMs: 500 }],
  ['neverAnswers', /ended with 13/],
  ['fillsHeap', /ended with SIG/, { memoryMiB: 32 }],
  ['fillsBuffers', /allocation failed|ended with SIG/],
  ['hidesHugeBuffer', /asked for a Buffer of \d+ bytes/],
]) {
  test(`a reader that ${name} is caught, with its seed and input`, async (t) => {
    await assert.rejects(fuzz(t, PLANTED, name, caps), ({ message }) => {
      assert.match(message, /NETFS_SEED=\d+, round \d+, sample 0, \d+ bytes: [0-9a-f]+/);
      assert.match(message, symptom);
      return true;
    });
  });
}
