// One server holds a thousand busy clients. `make bench-clients` times the same load.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { COMMON, hasDescriptorsFor, startCrowd } from '../../support/crowd.mjs';
import { pollUntil } from '../../support/index.mjs';
import { peakMemoryBytes, serverTotal } from '../../support/process-usage.mjs';

const CLIENTS = 1000;
const CALLS_EACH = 20;
const PATIENTLY = { timeoutMs: 180_000, intervalMs: 100 };

test(`${CLIENTS} busy clients fit in 1 GB, and lose no call, session or change`, async (t) => {
  assert.ok(hasDescriptorsFor(CLIENTS), 'raise the hard limit on descriptors, as ulimit -Hn shows it');
  const crowd = await startCrowd(t, CLIENTS, { workers: 4 });
  const { server, clients } = crowd;
  await crowd.connect();

  const told = new Set();
  for (const client of clients)
    client.onChanges = (changes) => changes.some(({ name }) => name === 'news') && told.add(client);
  // A busy machine takes longer over it, but does no less.
  const hasDoneItsShare = ({ session }) => session.requests >= CALLS_EACH;
  const failures = await crowd.work({ onCall() {} }, async () => {
    await sleep(5000);
    await pollUntil('every client to make its calls', () => clients.every(hasDoneItsShare), PATIENTLY);
    await crowd.followCommon();
    writeFileSync(join(server.root, COMMON, 'news'), '');
    await pollUntil('every client to hear of the change', () => told.size === CLIENTS, PATIENTLY);
  });

  assert.deepEqual(failures.slice(0, 3), []);
  assert.equal(
    crowd.total(({ session }) => session.serial),
    CLIENTS,
    'a client needed a second session',
  );
  const peak = serverTotal(server, peakMemoryBytes);
  const calls = crowd.total(({ session }) => session.requests);
  t.diagnostic(`${calls} calls; each process's peak memory added up: ${Math.round(peak / 1e6)} MB`);
  assert.ok(peak < 1e9);
});
