import { test } from 'node:test';
import { FIO_JOBS, runDbench, runFio, runStressNg, STRESSORS } from '../mount/calls/stress-tools.mjs';
import { makeKey, serveAndMount } from '../support/index.mjs';

const writableMount = async (t) => serveAndMount(t, { readWrite: true, keyFile: await makeKey(t) });

for (const [name, job] of Object.entries(FIO_JOBS)) {
  // Larger than the client's cache.
  test(`fio verifies ${name}`, async (t) => runFio(await writableMount(t), job, '256m'));
}

test('dbench runs eight clients without an error', async (t) => {
  await runDbench(await writableMount(t), { clients: 8, seconds: 60 });
});

for (const stressor of STRESSORS) {
  test(`stress-ng --${stressor} finds no fault`, async (t) => {
    await runStressNg(await writableMount(t), [stressor], { workers: 2, seconds: 5 });
  });
}
