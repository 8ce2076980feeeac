import assert from 'node:assert/strict';
import { test } from 'node:test';
import { World, assertSchedulesPass, runSchedule } from './world.mjs';

test('2,000 schedules give the results of a plain directory, and no answer that is too old', () =>
  assertSchedulesPass(1, 2000));

test('so do 500 on a slow disk', () => assertSchedulesPass(1, 500, World, { slowDisk: true }));

test('a seed gives the same schedule each time, and another seed gives another', async () => {
  const traces = new Set();
  for (let seed = 1; seed <= 100; seed++) {
    const { lines } = await runSchedule(seed);
    assert.deepEqual((await runSchedule(seed)).lines, lines);
    traces.add(lines.join('\n'));
  }
  assert.equal(traces.size, 100);
});
