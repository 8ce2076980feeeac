// A file that was opened without the server gets its handle later. Its descriptor must work whatever happens first.
import assert from 'node:assert/strict';
import { userInfo } from 'node:os';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { account, eventually, needsRoot, pollUntil, statusOf, withLimits } from '../../support/index.mjs';
import { writingBack } from './rig.mjs';

/** The server runs as the owner of its export, and root would pass every check. */
function ownedByOrdinaryUser() {
  const { uid, gid } = process.getuid() === 0 ? account('daemon') : userInfo();
  return `chown -R ${uid}:${gid} .`;
}

/** Each would make a later open of the file fail. */
const OBSTACLES = {
  'an unlink': (sys, path) => sys.unlink(path),
  'a rename over it': (sys, path) => sys.rename(`${path}.other`, path),
  'a chmod': (sys, path) => sys.chmod(path, 0),
};

describe('with write-back, a descriptor', { concurrency: 2 }, () => {
  test('follows its file through a move that the mount has not heard of', async (t) => {
    const env = withLimits({ watchedAgeMs: 1200, renewalMs: 100 });
    const rig = await writingBack(t, 'touch log', { env, clientEnv: env });
    const fd = await rig.sys.open(rig.mounted('log'), 'O_WRONLY|O_APPEND');
    // Until the server has stopped watching, which it checks every 5 s with 5 s to spare.
    await sleep(12_000);
    await rig.onServer('mv log log.1');
    await rig.sys.write(fd, 'line');
    assert.equal((await rig.sync()).status, 0);
    assert.equal(await rig.onServer('cat log.1'), 'line');
  });

  test('outlasts the loss of the way to its file', needsRoot, async (t) => {
    const rig = await writingBack(t, `mkdir d; touch d/file; ${ownedByOrdinaryUser()}`);
    await rig.onMount('exec 3> d/file; chmod 600 d; echo text >&3');
    assert.equal((await rig.sync()).status, 0);
    assert.equal(await rig.onServer('cat d/file'), 'text\n');
  });

  test('keeps its right to read through a chmod that waits for the same changes', async (t) => {
    const rig = await writingBack(t, ownedByOrdinaryUser(), { link: { roundTripMs: 100 } });
    const { sys, mounted } = rig;
    await sys.writeFile(mounted('file'), 'text');
    const fd = await sys.open(mounted('file'), 'O_RDONLY');
    await sys.chmod(mounted('file'), 0);
    await sys.flock(fd, 'LOCK_SH');
    assert.equal(await sys.read(fd, 10), 'text');
  });

  for (const [name, obstruct] of Object.entries(OBSTACLES)) {
    test(`outlasts ${name} while its handle waits for a second write`, async (t) => {
      const link = { roundTripMs: 500 };
      const rig = await writingBack(t, `touch file.other; ${ownedByOrdinaryUser()}`, { link });
      const { sys, mounted } = rig;
      const fd = await sys.open(mounted('file'), 'O_RDWR|O_CREAT');
      const reader = await sys.open(mounted('file'), 'O_RDONLY');
      // Their handles fall due within 200 ms, while the create is still unanswered.
      await sleep(300);
      await sys.write(fd, 'one');
      await obstruct(sys, mounted('file'));
      await sys.flock(reader, 'LOCK_SH');
      await sys.write(fd, ' two');
      await sys.fsync(fd);
      assert.equal(await sys.pread(reader, 10, 0), 'one two');
    });
  }
});

test('a mapped page that is queued behind the backlog outlasts going offline', async (t) => {
  const rig = await writingBack(t, 'echo old > locked', { flags: ['--offline-reads'] });
  const { sys } = rig;
  const fd = await sys.open(rig.mounted('locked'), 'O_RDWR');
  await sys.flock(fd, 'LOCK_EX');
  const mapping = await sys.mmap(fd, 3);
  await sys.store(mapping, 0, 'new');
  await rig.withoutServer('echo text > other');
  const synced = sys.msync(mapping);
  synced.catch(() => {});
  await pollUntil('the mount to be offline', async () => (await statusOf(rig.mount)).offlineSince !== null);
  // The queue looks at its waiting changes ten times a second.
  await sleep(300);
  rig.relay.resume();
  await synced.catch((error) => assert.equal(error.code, 'EIO'));
  await eventually(async () => assert.equal(await rig.onServer('cat locked'), 'new\n'));
});
