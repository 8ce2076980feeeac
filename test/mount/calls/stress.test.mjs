import { test } from 'node:test';
import { serveAndMount } from '../../support/index.mjs';
import { FIO_JOBS, runDbench, runFio, runStressNg, STRESSORS } from './stress-tools.mjs';

const writableMount = (t) => serveAndMount(t, { readWrite: true });

test('fio verifies what it wrote', async (t) => {
  const pair = await writableMount(t);
  for (const [name, job] of Object.entries(FIO_JOBS)) await t.test(name, () => runFio(pair, job, '8m'));
});

test('dbench runs without an error', async (t) => {
  await runDbench(await writableMount(t), { clients: 2, seconds: 2 });
});

test("stress-ng's file stressors, all at once, find no fault", async (t) => {
  await runStressNg(await writableMount(t), STRESSORS, { workers: 1, seconds: 3 });
});
