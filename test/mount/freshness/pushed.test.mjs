// A mount that has everything cached is told of each change.
import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { eventually, mountClient, shell, suiteScope, within } from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';
import { CHANGES, MAKE_TREE, PROBES } from './changes.mjs';
import { SOON, catchesUp, viewOf } from './views.mjs';

const WRITERS = ['on the server', 'through another mount'];

describe('pushed changes', () => {
  const scope = suiteScope();
  let rig, writerRoots;
  before(async () => {
    // Two workers, so that the writer's session and the reader's share nothing but the kernel.
    rig = await relayedMount(scope, { workers: 2 });
    writerRoots = [rig.server.root, (await mountClient(scope, rig.server)).path];
  });

  async function cachedTree(directory) {
    mkdirSync(rig.onDisk(directory));
    await shell(MAKE_TREE, { cwd: rig.onDisk(directory) });
    return catchesUp(rig, directory, PROBES);
  }

  for (const [index, writer] of WRITERS.entries()) {
    for (const [change, script] of Object.entries(CHANGES)) {
      test(`${change}, made ${writer}`, async () => {
        const directory = `${change} ${writer}`;
        const before = await cachedTree(directory);
        await shell(script, { cwd: join(writerRoots[index], directory) });
        assert.notDeepEqual(await catchesUp(rig, directory, PROBES), before);
      });
    }
  }

  test('the state is truly cached: seeing it again needs no server', async (t) => {
    const view = await cachedTree('unchanged');
    await catchesUp(rig, 'unchanged', PROBES);
    rig.relay.stall();
    t.after(() => rig.relay.resume());
    assert.deepEqual(
      await within(SOON.timeoutMs, 'the cache', viewOf(rig.sys, rig.mounted('unchanged'), PROBES)),
      view,
    );
  });

  test('a descriptor and a mapping that stay open see new contents', async () => {
    const { sys, onDisk, mounted } = rig;
    await cachedTree('open');
    const fd = await sys.open(mounted('open/file'), 'O_RDWR');
    const mapping = await sys.mmap(fd, 3);
    assert.equal(await sys.load(mapping, 0, 3), 'old');
    writeFileSync(onDisk('open/file'), 'new', { flag: 'r+' });
    await eventually(async () => assert.equal(await sys.load(mapping, 0, 3), 'new'), SOON);
    writeFileSync(onDisk('open/file'), ' and more', { flag: 'a' });
    await eventually(async () => assert.equal(await sys.pread(fd, 100, 0), 'new and more'), SOON);
    await sys.closeAll();
  });

  test('a change in the middle of a large file', async () => {
    const { sys, onDisk, mounted } = rig;
    await shell('head -c 6M /dev/zero > large', { cwd: onDisk() });
    await eventually(() => shell(`cmp ${mounted('large')} ${onDisk('large')}`), SOON);
    const fd = await sys.open(onDisk('large'), 'O_WRONLY');
    await sys.pwrite(fd, 'x', 3_000_000);
    await eventually(() => shell(`cmp ${mounted('large')} ${onDisk('large')}`), SOON);
    await sys.close(fd);
  });

  test('an extended attribute, once known to be missing', async () => {
    const { sys, onDisk, mounted } = rig;
    await cachedTree('xattr');
    await assert.rejects(sys.getxattr(mounted('xattr/file'), 'user.note'), { code: 'ENODATA' });
    await sys.setxattr(onDisk('xattr/file'), 'user.note', 'text');
    await eventually(
      async () => assert.equal(await sys.getxattr(mounted('xattr/file'), 'user.note'), 'text'),
      SOON,
    );
  });

  test('a name that passes to another file while this mount is renaming it', async (t) => {
    const { sys, relay, onDisk, mounted } = rig;
    await cachedTree('rename');
    assert.notEqual(await sys.readFile(mounted('rename/file')), 'newer');
    await assert.rejects(sys.readFile(mounted('rename/moved')), { code: 'ENOENT' });
    t.after(() => relay.resume());
    relay.stall(['up']);
    const renamed = sys.rename(mounted('rename/file'), mounted('rename/moved'));
    assert.ok(await staysPending(renamed));
    await shell('mv file backup; printf newer > file', { cwd: onDisk('rename') });
    assert.ok(await staysPending(renamed));
    relay.resume();
    await renamed;
    await eventually(async () => assert.equal(await sys.readFile(mounted('rename/moved')), 'newer'), SOON);
  });

  test('a working directory that is renamed on the server stays usable and fresh', async (t) => {
    const { sys, onDisk, mounted } = rig;
    await cachedTree('working');
    await sys.chdir(mounted('working/dir/sub'));
    t.after(() => sys.chdir('/'));
    await shell('mv dir new; printf new > new/sub/new', { cwd: onDisk('working') });
    await eventually(async () => assert.equal(await sys.readFile('new'), 'new'), SOON);
  });
});
