import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { mountClient, seededRandom, shell, statusOf, suiteScope, tempDir } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';
import { someText, trafficOf } from './rig.mjs';

const BYTES = 1024 * 1024;

describe('compression on a mount', () => {
  const scope = suiteScope();
  let rig, local;
  before(async () => {
    rig = await relayedMount(scope, { link: { roundTripMs: 2, megabitsPerSecond: 50 } });
    local = tempDir(scope);
    const kinds = {
      text: someText().subarray(0, BYTES),
      zeros: Buffer.alloc(BYTES),
      noise: seededRandom(1).bytes(BYTES),
    };
    for (const [name, data] of Object.entries(kinds))
      for (const path of [join(local, name), rig.onDisk(name)]) writeFileSync(path, data);
  });

  for (const [name, most] of Object.entries({ text: 0.35, zeros: 0.02, noise: 1.02 })) {
    test(`${name} takes at most ${most} of its size, either way`, async () => {
      const run = (script) => () => shell(script, { cwd: rig.mounted(), env: { LOCAL: join(local, name) } });
      const { down } = await trafficOf(rig.relay, run(`cmp "$LOCAL" ${name}`));
      const { up } = await trafficOf(rig.relay, run(`cat "$LOCAL" > ${name}.copy`));
      await shell(`cmp ${name} ${name}.copy`, { cwd: rig.onDisk() });
      assert.ok(Math.max(up, down) < most * BYTES, `${up} bytes up, ${down} down`);
    });
  }

  test('a listing shrinks, and with "off" nothing does', async (t) => {
    await shell('mkdir many; cd many; seq 1000 | xargs touch', { cwd: rig.onDisk() });
    const plain = await mountClient(t, rig.relay, { flags: ['--compression=off'] });
    const list = async (cwd) => (await trafficOf(rig.relay, () => shell('ls many', { cwd }))).down;
    const [small, large] = [await list(rig.mounted()), await list(plain.path)];
    assert.ok(small < large / 3, `${small} bytes against ${large}`);
    const { down } = await trafficOf(rig.relay, () => shell('cksum text', { cwd: plain.path }));
    assert.ok(down > BYTES);
    const { compressed, missingFeatures } = await statusOf(plain);
    assert.deepEqual({ compressed, missingFeatures }, { compressed: false, missingFeatures: [] });
    assert.equal((await statusOf(rig.mount)).compressed, true);
  });
});
