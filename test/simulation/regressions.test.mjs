// Bugs that random schedules have found, each as a scenario that is driven by hand. A seed would not do: it means
// another schedule after any change to the simulation.
import assert from 'node:assert/strict';
import { chmodSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { runScenario } from './scenario.mjs';

const textOf = async (file) => String(await file.read());

test('a strict open sees no page whose drop is still queued', () =>
  // The size and times never move, so the kernel has no reason of its own to drop the page.
  runScenario(
    { strict: true, tickMs: 1e6, ageMs: 0 },
    { a: 'old text' },
    async ({ mount, elsewhere, world }) => {
      const drops = world.kernel.inodeDrops;
      const earlier = await mount.open('/a', 'r');
      assert.equal(await textOf(earlier), 'old text');
      await earlier.close();

      // With no reader, the page is left for the next open to discard. That open waits for the drops so far.
      const resumeEarlierDrops = drops.pause();
      elsewhere((top) => writeFileSync(`${top}/a`, 'new text'));
      await world.untilQuiet();
      const opening = mount.open('/a', 'r');
      await world.untilQuiet();

      // Now there is a reader, so this write queues a drop of the page, which the open does not wait for.
      const resumeLaterDrops = drops.pause();
      elsewhere((top) => writeFileSync(`${top}/a`, 'new text'));
      await world.untilQuiet();
      resumeEarlierDrops();
      const file = await opening;
      assert.equal(await textOf(file), 'new text');

      resumeLaterDrops();
      await file.close();
    },
  ));

test("a chmod whose reply shows another's write drops the pages of an open file", () =>
  // Without watches, that reply is the first news of the write.
  runScenario({ watches: false }, { a: 'old text' }, async ({ mount, elsewhere, world }) => {
    const file = await mount.open('/a', 'r');
    assert.equal(await textOf(file), 'old text');

    elsewhere((top) => writeFileSync(`${top}/a`, 'new text'));
    await mount.chmod('/a', 0o600);
    await world.kernel.whenDropped();
    assert.equal(await textOf(file), 'new text');

    await file.close();
  }));

test('a file that was moved away before a rename could replace it keeps its link count', () =>
  runScenario({ writeBack: true }, { a: 'draft', b: 'original' }, async ({ mount, elsewhere, world }) => {
    await mount.list('');
    assert.equal((await mount.stat('/b')).nlink, 1);

    elsewhere((top) => renameSync(`${top}/b`, `${top}/c`));
    // The notice is then on its way: too late for the prediction, and ahead of the outcome.
    await world.scheduler.sleep(world.setup.linkMs / 2);
    await mount.rename('/a', '/b');
    assert.equal(world.client.backlog, 1);
    await world.untilQuiet();

    assert.deepEqual(await mount.list(''), ['b', 'c']);
    assert.equal((await mount.stat('/c')).nlink, 1);
  }));

test('a strict lookup shows a new size although an older reply reached the kernel meanwhile', () =>
  runScenario({ strict: true, watches: false }, { a: 'old text' }, async ({ mount, elsewhere, world }) => {
    const { scheduler, setup } = world;
    const file = await mount.open('/a', 'r');
    await scheduler.sleep(2000);

    // The path takes one round trip for its directory, and a second for the file.
    const byPath = mount.stat('/a');
    await scheduler.sleep(setup.linkMs);
    // The server answers this just before the file grows, and the reply arrives during that second round trip.
    const older = file.stat();
    await scheduler.sleep(1.5 * setup.linkMs);
    elsewhere((top) => writeFileSync(`${top}/a`, 'a much longer text'));
    assert.equal((await byPath).size, 18);

    assert.equal((await older).size, 8);
    await file.close();
  }));

test('a write that is queued behind the rename of its file is made after a restart', () =>
  runScenario({ writeBack: true }, { a: 'old text' }, async ({ mount, elsewhere, world }) => {
    // Writes to a setgid file are not journalled.
    elsewhere((top) => chmodSync(`${top}/a`, 0o2644));
    await world.scheduler.sleep(10_000);
    await mount.list('');
    const file = await mount.open('/a', 'r+');

    const restarted = world.faults.restart(100, 'killed');
    await mount.rename('/a', '/b');
    assert.equal(world.client.backlog, 1);
    await Promise.all([file.write(Buffer.from('new'), 0), restarted]);
    await file.close();
    assert.equal(readFileSync(`${world.top}/b`, 'utf8'), 'new text');
  }));

test('after a read that crossed with a change, the next one reaches the new end', () =>
  runScenario({ ageMs: 0, watches: false }, { a: 'old text' }, async ({ mount, elsewhere, world }) => {
    const file = await mount.open('/a', 'r');
    assert.equal(await textOf(file), 'old text');
    await world.scheduler.sleep(2000);
    elsewhere((top) => writeFileSync(`${top}/a`, 'old text, and more'));
    const crossing = textOf(file);
    await world.scheduler.sleep(1);
    const { kernel } = world.client.cache;
    kernel.dropPages(kernel.node(file.inode.id));
    assert.equal(await crossing, 'old text');
    await world.scheduler.sleep(2000);
    assert.equal(await textOf(file), 'old text, and more');
    await file.close();
  }));
