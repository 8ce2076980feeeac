import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { assertProgramsSurvive, putToSleep } from '../mount/faults/sleeper.mjs';
import { relayedMount } from '../support/relayed-mount.mjs';

test('programs survive a client that is stopped for 90 s', async (t) => {
  const rig = await relayedMount(t, { link: { roundTripMs: 10 } });
  await assertProgramsSurvive(t, rig, async () => {
    const [wake] = await Promise.all([putToSleep(rig, { silently: true }), sleep(90_000)]);
    return wake;
  });
});
