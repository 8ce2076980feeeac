import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PinsWorld } from './pins/world.mjs';
import { assertSchedulesPass, runSchedule } from './world.mjs';

test('with pins, all sides converge in 60 schedules, and nothing that was synced is lost', () =>
  assertSchedulesPass(1, 60, PinsWorld));

test('a seed gives the same schedule with pins each time', async () => {
  for (let seed = 1; seed <= 6; seed++) {
    const { lines } = await runSchedule(seed, {}, PinsWorld);
    assert.deepEqual((await runSchedule(seed, {}, PinsWorld)).lines, lines);
  }
});
