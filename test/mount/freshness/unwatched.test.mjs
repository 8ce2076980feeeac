// Where inotify cannot tell, a reset or a short maximum age has to.
import assert from 'node:assert/strict';
import { closeSync, futimesSync, linkSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { eventually, needsRoot, serveAndMount, shell, tempDir } from '../../support/index.mjs';
import { withInotifyLimit } from '../../support/namespaces.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';
import { CHANGES, MAKE_TREE, PROBES } from './changes.mjs';
import { catchesUp } from './views.mjs';

const SOME_CHANGES = ['contents of the same size', 'a new file', 'a new file deep down', "a directory's mode"]
  .map((name) => CHANGES[name])
  .concat('rm second; printf later 1<> dir/sub/inner')
  .join('\n');

async function rootWithTree(t) {
  const root = tempDir(t);
  await shell(MAKE_TREE, { cwd: root });
  return root;
}

async function showsChanges(rig, change = () => shell(SOME_CHANGES, { cwd: rig.onDisk() })) {
  const before = await catchesUp(rig, '', PROBES);
  await change();
  assert.notDeepEqual(await catchesUp(rig, '', PROBES), before);
}

describe('changes that inotify misses', { concurrency: 3 }, () => {
  for (const [limit, value] of Object.entries({ max_inotify_watches: 1, max_inotify_instances: 0 })) {
    test(`with ${limit} at ${value}, they show and the server names the setting`, needsRoot, async (t) => {
      const rig = await relayedMount(t, {
        root: await rootWithTree(t),
        prefix: withInotifyLimit(limit, value),
      });
      await showsChanges(rig);
      assert.match(rig.server.output, new RegExp(limit.replace('max_inotify', 'fs.inotify.max_user')));
    });
  }

  test('after the event queue overflows', async (t) => {
    const rig = await relayedMount(t, { root: await rootWithTree(t), files: { ping: '', pong: '' } });
    const queueLength = Number(readFileSync('/proc/sys/fs/inotify/max_queued_events', 'utf8'));
    await showsChanges(rig, async () => {
      const [worker] = rig.server.workerPids();
      process.kill(worker, 'SIGSTOP');
      try {
        // The kernel merges an event only with the one just before it.
        const fds = ['ping', 'pong'].map((name) => openSync(rig.onDisk(name), 'r+'));
        for (let event = 0; event <= queueLength; event++) futimesSync(fds[event % 2], event, event);
        fds.forEach((fd) => closeSync(fd));
        await shell(SOME_CHANGES, { cwd: rig.onDisk() });
      } finally {
        process.kill(worker, 'SIGCONT');
      }
    });
  });

  test('a write through a hard link outside the export', async (t) => {
    const root = await rootWithTree(t);
    const outside = join(tempDir(t), 'link');
    linkSync(join(root, 'file'), outside);
    await showsChanges(await relayedMount(t, { root }), () => writeFileSync(outside, 'new', { flag: 'r+' }));
  });

  test('a write through a mapping shows once the writer closes the file', async (t) => {
    const rig = await relayedMount(t, { root: await rootWithTree(t) });
    const { sys } = rig;
    const mapping = await sys.mmap(await sys.open(rig.onDisk('file'), 'O_RDWR'), 3);
    // Only the first write to a page moves the file's times.
    await sys.store(mapping, 0, 'one');
    await eventually(async () => assert.equal(await sys.readFile(rig.mounted('file')), 'one'));
    await showsChanges(rig, () => sys.store(mapping, 0, 'two').then(() => sys.closeAll()));
  });

  test('the first read after the maximum age sees a write that moved no time', async (t) => {
    const root = await rootWithTree(t);
    // With a second name, the file's maximum age is a second.
    linkSync(join(root, 'file'), join(tempDir(t), 'link'));
    const { sys, onDisk, mounted } = await relayedMount(t, { root });
    const mapping = await sys.mmap(await sys.open(onDisk('file'), 'O_RDWR'), 3);
    await sys.store(mapping, 0, 'one');
    const held = await sys.open(mounted('file'), 'O_RDONLY');
    assert.equal(await sys.pread(held, 3, 0), 'one');
    for (const text of ['two', 'six', 'ten']) {
      await sys.store(mapping, 0, text);
      await sleep(LIMITS.unwatchedAgeMs + 100);
      assert.equal(await sys.pread(held, 3, 0), text);
    }
  });

  test('an export on FUSE, changed from behind', async (t) => {
    const { server, mount } = await serveAndMount(t, { root: await rootWithTree(t), readWrite: true });
    const rig = await relayedMount(t, { root: mount.path });
    await showsChanges({ ...rig, onDisk: (name = '') => join(server.root, name) }, () =>
      shell(SOME_CHANGES, { cwd: server.root }),
    );
  });
});
