// What a program writes anew crosses the link only where the server lacks it.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountExt4, mountTmpfs } from '../../support/disks.mjs';
import { eventually, needsRoot, tempDir } from '../../support/index.mjs';
import { assertHears, inotifywait, untilWatched } from '../watch/rig.mjs';
import { MiB, SAVES, deltaMount, shifted } from './rig.mjs';

for (const flags of [[], ['--write-back']])
  test(`each way to save sends little of a file that was never read here ${flags}`, async (t) => {
    const rig = await deltaMount(t, { bytes: 16 * MiB, flags });
    for (const [way, script] of Object.entries(SAVES))
      await t.test(way, async () => {
        await rig.assertCheap(() => rig.saveHere(script, shifted(rig.data)).then(() => rig.assertOnServer()));
        await eventually(async () => assert.deepEqual(await rig.openOnServer(), []));
      });
  });

for (const flags of [[], ['--write-back']])
  test(`two files that are saved at once both send little ${flags}`, async (t) => {
    const rig = await deltaMount(t, { bytes: 12 * MiB, flags });
    await rig.there('cp f g');
    await eventually(() => rig.here('cmp -n 1 f g'));
    const script = 'cat $NEW > g & cat $NEW > f; wait $!';
    await rig.assertCheap(
      () => rig.saveHere(script, shifted(rig.data)).then(() => rig.assertOnServer('g')),
      0.4,
    );
    await rig.assertOnServer();
  });

test('a truncated file stays the same file, and is empty before the first write', async (t) => {
  const rig = await deltaMount(t, { bytes: 16 * MiB });
  const onDisk = join(rig.server.root, 'p');
  const before = await rig.there('ln f other; stat -c %i f; stat -c %y .');
  const script = `exec 3>f; test ! -s ${onDisk}/f; cat $NEW >&3`;
  await rig.assertCheap(() => rig.saveHere(script, shifted(rig.data)));
  await rig.assertOnServer('other');
  assert.equal(await rig.there('stat -c %i f; stat -c %y .'), before);
});

test('a file is found where a program has read it, or is overwriting it', async (t) => {
  const rig = await deltaMount(t, { bytes: 16 * MiB });
  await rig.assertCheap(() => rig.saveHere('dd if=$NEW of=f bs=128k conv=notrunc status=none', rig.data));
  await rig.here('mkdir elsewhere; head -c 1 f > /dev/null');
  await rig.assertCheap(() => rig.saveHere('cat $NEW > elsewhere/copy', shifted(rig.data)));
  await rig.assertOnServer('elsewhere/copy');
});

test('new data in the middle is sent once, and what follows it is found again', async (t) => {
  const rig = await deltaMount(t, { bytes: 24 * MiB });
  const { data, random } = rig;
  const grown = Buffer.concat([data.subarray(0, 4 * MiB), random.bytes(3 * MiB + 1), data.subarray(4 * MiB)]);
  await rig.assertCheap(() => rig.saveHere(SAVES.truncating, grown), 0.25);
  await rig.assertOnServer();
});

test('a file that is all new costs hardly more than its bytes', async (t) => {
  const rig = await deltaMount(t);
  for (const script of [SAVES.truncating, SAVES.renaming]) {
    await rig.assertCheap(() => rig.saveHere(script, rig.random.bytes(4 * MiB)), 1.03);
    await rig.assertOnServer();
  }
});

test('a file watcher hears only of the saved file', async (t) => {
  const rig = await deltaMount(t);
  const watcher = await inotifywait(t, join(rig.path, 'p'), ['.']);
  await untilWatched(rig.mount);
  await rig.saveHere(SAVES.truncating, shifted(rig.data));
  await rig.there('touch last');
  await assertHears(watcher, ['CLOSE_WRITE ./f', 'CREATE ./last']);
  assert.deepEqual(
    watcher.events().filter((line) => !/ \.\/(f|last)$/.test(line)),
    [],
  );
});

test('a real file that is named like one without a name is kept fresh', async (t) => {
  const rig = await deltaMount(t, { bytes: 1 });
  await rig.there("echo old > '#12'");
  await eventually(async () => assert.equal(await rig.here("cat '#12'"), 'old\n'));
  await rig.there("echo new > '#12'");
  await eventually(async () => assert.equal(await rig.here("cat '#12'"), 'new\n'));
  await rig.there("rm '#12'");
  await eventually(async () => assert.equal(await rig.here('ls'), 'f\n'));
});

test('a save that fits the disk only once the old data has gone succeeds', needsRoot, async (t) => {
  const root = tempDir(t);
  await mountTmpfs(root, 'size=5m');
  const rig = await deltaMount(t, { bytes: 3 * MiB, server: { root } });
  await rig.saveHere(SAVES.truncating, Buffer.concat([rig.data, rig.random.bytes(MiB)]));
  await rig.assertOnServer();
});

test('a full disk is reported for data that came as a sketch', needsRoot, async (t) => {
  const root = tempDir(t);
  await mountExt4(t, root, 'defaults', ['-m', '0']);
  const rig = await deltaMount(t, { bytes: 30 * MiB, server: { root } });
  await rig.assertCheap(() =>
    assert.rejects(rig.saveHere(SAVES.renaming, shifted(rig.data)), /No space left/),
  );
  assert.equal(await rig.there('stat -c %s f'), `${30 * MiB}\n`);
});
