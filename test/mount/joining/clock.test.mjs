// Invitations on a machine whose wall clock is wrong, and then set.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { uptimeMs } from '../../../dist/platform/boot.js';
import { lifetimeOf, msLeftOf, stampNow } from '../../../dist/server/devices/lifetime.js';
import { assertFails, sharing } from './rig.mjs';

const MINUTE = 60_000;
const DAY = 24 * 60;
const { boot } = stampNow().madeIn;

/** Made `ago` minutes ago by the wall clock as it is now, and `reallyAgo` by uptime. */
function stamp(ago, reallyAgo, madeIn = {}) {
  const [wallMs, uptime] = [Date.now() - ago * MINUTE, uptimeMs() - reallyAgo * MINUTE];
  return {
    madeAt: new Date(wallMs).toISOString(),
    madeIn: { boot, bootedAtMs: wallMs - uptime, uptimeMs: uptime, ...madeIn },
  };
}
const ofEarlierRelease = (ago) => ({ ...stamp(ago, 0), madeIn: undefined });

for (const [name, make, minutesLeft, isInCluster = false] of [
  ['with a steady clock', () => stamp(5, 5), 10],
  ['before the clock was set a month ahead', () => stamp(30 * DAY, 5), 10],
  ['too long ago, though the clock was set back', () => stamp(1, 16), 0],
  ['in the future', () => stamp(-DAY, 1), 0],
  ['before a restart that left the clock where it was', () => stamp(1, 1, { boot: 'other' }), 0],
  ['too long ago, with damage to its uptime', () => stamp(16, 16, { uptimeMs: uptimeMs() }), 0],
  ['by another server of the cluster', () => stamp(0, 99, { boot: 'other' }), 15, true],
  ['by a server whose clock is a little ahead', () => stamp(-0.5, 0, { boot: 'other' }), 15, true],
  ['by a server whose clock is far ahead', () => stamp(-5, 0, { boot: 'other' }), 0, true],
  ['by an earlier release', () => ofEarlierRelease(5), 10],
  ['by an earlier release, in the future', () => ofEarlierRelease(-DAY), 0],
])
  test(`an invitation made ${name} has ${minutesLeft} minutes left`, () => {
    assert.equal(Math.round(msLeftOf(lifetimeOf(make(), isInCluster)) / MINUTE), minutesLeft);
  });

test('a server goes by that, and no clock brings an expired invitation back', async (t) => {
  const rig = await sharing(t, {}, { workers: 1 });
  const stamps = { unsynced: stamp(30 * DAY, 1), future: ofEarlierRelease(-DAY) };
  const [unsynced, future] = await Promise.all(Object.keys(stamps).map((name) => rig.invite(name)));
  async function restartWith(stampOf) {
    await rig.server.stop();
    for (const file of readdirSync(rig.devices).filter((name) => /invitation|expired/.test(name))) {
      const stored = JSON.parse(readFileSync(join(rig.devices, file), 'utf8'));
      writeFileSync(join(rig.devices, file), JSON.stringify({ ...stored, ...stampOf(stored.name) }));
    }
    await rig.server.start();
  }
  await restartWith((name) => stamps[name]);
  assertFails(await rig.join(future), 1, /made in the future: check that clock/);
  assert.deepEqual(
    (await rig.list()).invitations.map(({ name }) => name),
    ['unsynced'],
  );
  assert.equal((await rig.join(unsynced)).status, 0);
  await restartWith(() => ofEarlierRelease(1));
  assertFails(await rig.join(future), 1, /has expired/);
});
