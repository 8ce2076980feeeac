import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runPinsScenario } from './pins/scenario.mjs';
import { SQLITE_HEADER } from './pins/steps.mjs';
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

test('a delivery survives a reboot of the server between its changes', async () => {
  for (let points = 1; points <= 60; points += 5) {
    const result = await runPinsScenario({}, async ({ a, away, world }) => {
      await away(async () => {
        await a.put('/a', '<A00001>', 'a');
        await a.rename('/d/e', '/e');
        await a.rename('/d', '/e/d');
        await a.rename('/e', '/d');
        await a.unlink('/b');
      });
      await world.killServerAfter(points, world.scheduler.sleep(3000), { downMs: 100, reboots: true });
    });
    const texts = { '/a': 'first a.<A00001>', '/d/a': 'first e.', '/d/d/a': 'first d.' };
    assert.deepEqual(result, { texts, conflicts: [] });
  }
});

test('a database is made whole wherever the server is killed in its delivery', async () => {
  for (let points = 1; points <= 45; points++) {
    const { texts, conflicts } = await runPinsScenario({ sqlite: true }, async ({ a, away, world }) => {
      await a.put('/db', '<A00001><A00002>', 'a');
      await away(async () => {
        await a.truncate('/db', SQLITE_HEADER.length);
        await a.put('/db', '<A00003>', 'a');
      });
      await world.killServerAfter(points, world.scheduler.sleep(3000), { downMs: 100, reboots: false });
    });
    assert.deepEqual([texts['/db'], conflicts], [`${SQLITE_HEADER}<A00003>`, []], `at point ${points}`);
  }
});
