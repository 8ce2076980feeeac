// What changes on the server crosses the link only where the cache or a pin lacks it.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountExt4 } from '../../support/disks.mjs';
import { eventually, needsRoot, statusOf, tempDir } from '../../support/index.mjs';
import { trafficOf } from '../caching/rig.mjs';
import { MiB, SAVES, deltaMount, shifted } from './rig.mjs';

const EDITS = {
  'an insertion at the front': shifted,
  'a removal': (data) => Buffer.concat([data.subarray(0, MiB), data.subarray(MiB + 300_000)]),
  'an append': (data) => Buffer.concat([data, Buffer.from('one more line\n')]),
};

async function remount(rig) {
  await rig.mount.unmount();
  await rig.mountAgain();
}

test('a cached file is rebuilt, however the server has saved it', async (t) => {
  const rig = await deltaMount(t, { bytes: 8 * MiB });
  await rig.assertReads();
  for (const way of ['truncating', 'renaming'])
    for (const [name, edit] of Object.entries(EDITS))
      await t.test(`${name}, ${way}`, async () => {
        await rig.saveThere(SAVES[way], edit(rig.data));
        await rig.assertCheap(() => rig.assertReads(), 0.1);
      });

  await t.test('copied, edited and moved', async () => {
    await rig.saveThere('mkdir -p sub; cat $NEW > sub/copy', shifted(rig.data));
    await rig.assertCheap(() => rig.assertReads('sub/copy'), 0.1);
    await rig.there('mv sub/copy f');
    await rig.assertCheap(() => rig.assertReads(), 0.1);
  });

  for (const way of ['truncating', 'renaming'])
    await t.test(
      `after a remount, with a new start that is longer than what is held in memory, ${way}`,
      async () => {
        await remount(rig);
        const added = rig.random.bytes(2.5 * MiB + 1);
        await rig.saveThere(SAVES[way], Buffer.concat([added, rig.data]));
        await rig.assertCheap(() => rig.assertReads(), added.length / rig.data.length + 0.15);
      },
    );

  await t.test('what was rebuilt is cached', async () => {
    await remount(rig);
    await rig.assertCheap(() => rig.assertReads(), 0.01);
  });
});

test('what this mount has written is the source for its next version', async (t) => {
  const rig = await deltaMount(t, { bytes: 1 });
  await rig.saveHere(SAVES.renaming, rig.random.bytes(6 * MiB));
  await rig.saveThere(SAVES.renaming, shifted(rig.data));
  await rig.assertCheap(() => rig.assertReads());
});

test('a small read of a changed file costs the server only that much', async (t) => {
  const rig = await deltaMount(t, { bytes: 8 * MiB });
  await rig.assertReads();
  await rig.saveThere(SAVES.truncating, shifted(rig.data));
  await eventually(async () => assert.equal(await rig.here('stat -c %s f'), `${rig.data.length}\n`));
  const readByServer = () =>
    Number(/rchar: (\d+)/.exec(readFileSync(`/proc/${rig.server.workerPids()[0]}/io`, 'utf8'))[1]);
  const before = readByServer();
  const { down } = await trafficOf(rig.relay, async () =>
    assert.equal(await rig.here('head -c 8 f'), 'one more'),
  );
  assert.ok(down < 300_000 && readByServer() - before < MiB, `${down} and ${readByServer() - before} bytes`);
});

test('damaged blocks and notes cost only their bytes', async (t) => {
  const rig = await deltaMount(t, { bytes: 4 * MiB });
  const blocks = join(rig.cacheDir, 'blocks-1');
  for (const way of ['truncating', 'renaming']) {
    await rig.assertReads();
    await rig.mount.unmount();
    for (const name of readdirSync(blocks).filter(() => rig.random.chance(0.4))) {
      const record = readFileSync(join(blocks, name));
      record[rig.random.int(0, record.length - 1)] ^= 1;
      writeFileSync(join(blocks, name), record.subarray(0, rig.random.pick([Infinity, Infinity, 1000])));
    }
    await rig.mountAgain();
    await rig.saveThere(SAVES[way], shifted(rig.data));
    await rig.assertCheap(() => rig.assertReads(), 1.03);
  }
});

test('a cache with no room for two versions gives up the old one first', async (t) => {
  const rig = await deltaMount(t, { bytes: 12 * MiB, flags: ['--disk-cache-size=16M'] });
  await rig.assertReads();
  for (const way of ['renaming', 'truncating', 'renaming']) {
    await rig.saveThere(SAVES[way], shifted(rig.data));
    await rig.assertCheap(() => rig.assertReads());
  }
  assert.ok((await statusOf(rig.mount)).diskCache.bytes <= 16 * MiB);
});

test('a cache on a disk that has stopped holds up no read', needsRoot, async (t) => {
  const cacheDir = tempDir(t);
  const disk = await mountExt4(t, cacheDir);
  const rig = await deltaMount(t, { bytes: 14 * MiB, cacheDir });
  await rig.assertReads();
  await remount(rig);
  await disk.freeze(t);
  await rig.saveThere(SAVES.truncating, shifted(rig.data));
  await rig.assertReads();
});

test('a pin', async (t) => {
  const rig = await deltaMount(t, { bytes: 12 * MiB, pins: ['p'] });
  const follow = async (script) => {
    await rig.saveThere(script, shifted(rig.data));
    await rig.here('touch lock; flock lock true');
    await rig.untilCurrent();
  };
  const assertPinned = async (name) => {
    await rig.leave();
    await rig.assertReads(name);
    assert.equal((await rig.comeBack()).status, 0);
  };
  for (const way of ['truncating', 'renaming'])
    await t.test(`is kept fresh, ${way}`, () => rig.assertCheap(() => follow(SAVES[way])));
  await t.test('gets a copy in another directory', async () => {
    await rig.assertCheap(async () => {
      await rig.there('mkdir sub; cp f sub/copy');
      await eventually(() => rig.here('ls sub/copy'));
      await rig.untilCurrent();
    });
    await assertPinned('sub/copy');
  });
  for (const way of ['truncating', 'renaming a file of any name'])
    await t.test(`is delivered after an absence, ${way}`, async () => {
      await rig.leave();
      await rig.saveHere(SAVES[way], shifted(rig.data));
      await rig.assertCheap(() => rig.comeBack());
      await rig.assertOnServer();
    });
  await t.test('catches up after an absence', async () => {
    await rig.leave();
    await rig.saveThere(SAVES.renaming, shifted(rig.data));
    await rig.assertCheap(() => rig.comeBack().then(rig.untilCurrent));
    await assertPinned('f');
  });
  await rig.assertConverged();
});
