// What is in use stays cached through a pause, and an idle mount goes quiet. Ages are cut to seconds.
import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually, seededRandom, shell, statusOf, tempDir, withLimits } from '../../support/index.mjs';
import { tappedMount, trafficOf } from './rig.mjs';

const AGE_MS = 3000;
const FILES = 60;
const FILE_BYTES = 20_000;
const READ_ALL = 'cksum */*';

async function warmTree(t, renewalMs) {
  const root = tempDir(t);
  const random = seededRandom(1);
  for (let number = 0; number < FILES; number++) {
    mkdirSync(join(root, `dir${number % 3}`), { recursive: true });
    writeFileSync(join(root, `dir${number % 3}`, `${number}`), random.bytes(FILE_BYTES));
  }
  const env = withLimits({ watchedAgeMs: AGE_MS, renewalMs });
  const rig = await tappedMount(t, { root, env, clientEnv: env, link: { roundTripMs: 10 } });
  const readAll = async () =>
    assert.equal(await shell(READ_ALL, { cwd: rig.mounted() }), await shell(READ_ALL, { cwd: root }));
  await readAll();
  return { ...rig, readAll };
}

describe('a pause', { concurrency: true }, () => {
  test('leaves new files cached, without their data crossing the link again', async (t) => {
    const { relay, mount, readAll } = await warmTree(t, 60_000);
    const { down } = await trafficOf(relay, () => sleep(2.5 * AGE_MS));
    assert.ok(down < (FILES * FILE_BYTES) / 10, `${down} bytes`);
    const misses = async () => {
      const { metadata, data } = (await statusOf(mount)).cache;
      return metadata.misses + data.misses;
    };
    const before = await misses();
    await readAll();
    assert.equal((await misses()) - before, 0);
  });

  test('does not hide a store through a mapping, which moves no time and raises no event', async (t) => {
    const { sys, onDisk, mounted, readAll } = await warmTree(t, 60_000);
    const mapping = await sys.mmap(await sys.open(onDisk('dir0/0'), 'O_RDWR'), 3);
    await sys.store(mapping, 0, 'one');
    const held = await sys.open(mounted('dir0/0'), 'O_RDONLY');
    await eventually(async () => assert.equal(await sys.pread(held, 3, 0), 'one'));
    await sleep(AGE_MS);
    await sys.store(mapping, 0, 'two');
    await sleep(AGE_MS);
    assert.equal(await sys.pread(held, 3, 0), 'two');
    await sys.close(held);
    await sys.store(mapping, 0, 'six');
    await sleep(AGE_MS);
    await readAll();
  });

  test('that is long ends all requests, and the data is then confirmed and not fetched', async (t) => {
    const { relay, requests, readAll } = await warmTree(t, AGE_MS);
    await sleep(1.5 * AGE_MS);
    requests.length = 0;
    await sleep(1.5 * AGE_MS);
    assert.deepEqual(requests, []);
    const before = relay.counts().roundTrips;
    const { down } = await trafficOf(relay, readAll);
    assert.ok(down < (FILES * FILE_BYTES) / 10, `${down} bytes`);
    const roundTrips = relay.counts().roundTrips - before;
    assert.ok(roundTrips < FILES / 2, `${roundTrips} round trips`);
  });
});
