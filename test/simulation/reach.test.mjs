// Schedules that pass say nothing of an event that never occurs in them. These count two rare ones in the traces.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { World, runSchedule } from './world.mjs';
import { WriteBackWorld } from './write-back/world.mjs';

const MAX_SCHEDULES = 500;
const ENOUGH = 3;

const EVENTS = {
  'another writer comes between two system calls of a job': /another writer comes before/,
  'a new file gets the inode number of an earlier one': /an inode number is used again/,
};

for (const [mode, Kind] of Object.entries({ without: World, with: WriteBackWorld }))
  for (const [event, pattern] of Object.entries(EVENTS))
    test(`in ordinary schedules ${mode} write-back, ${event}`, async () => {
      let found = 0;
      for (let seed = 1; seed <= MAX_SCHEDULES && found < ENOUGH; seed++) {
        const { lines } = await runSchedule(seed, {}, Kind);
        if (lines.some((line) => pattern.test(line))) found++;
      }
      assert.equal(found, ENOUGH, `only ${found} of ${MAX_SCHEDULES} schedules have it`);
    });
