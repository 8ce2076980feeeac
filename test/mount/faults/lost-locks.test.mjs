// Nothing that a lock protected may happen once the lock is gone.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';

const UNLOCK = {
  fcntl: (sys, fd) => sys.lock(fd, 'F_SETLK', 'F_UNLCK'),
  flock: (sys, fd) => sys.flock(fd, 'LOCK_UN'),
};

describe('a lock lost with its session', { concurrency: true }, () => {
  for (const [kind, unlock] of Object.entries(UNLOCK)) {
    test(`${kind}: a write made under it is not repeated over the next holder's`, async (t) => {
      const { server, relay, sys, onDisk, mounted } = await relayedMount(t, { files: { file: '0000' } });
      const fd = await sys.open(mounted('file'), 'O_RDWR');
      await TRY_LOCK[kind](sys, fd);
      relay.stall(['up']);
      await sys.pwrite(fd, 'late', 0);
      const unlocking = unlock(sys, fd);
      assert.ok(await staysPending(unlocking));
      await server.kill();
      relay.refuse();
      relay.cut();

      const rival = await startSyscalls(t, '/');
      const rivalFd = await rival.open(onDisk('file'), 'O_RDWR');
      await TRY_LOCK[kind](rival, rivalFd);
      await rival.pwrite(rivalFd, 'mine', 0);
      await server.start();
      relay.resume();
      await assert.rejects(unlocking, { code: 'EIO' });
      await assert.rejects(sys.close(fd), { code: 'EIO' });
      assert.equal(readFileSync(onDisk('file'), 'utf8'), 'mine');
    });
  }

  test('every descriptor that a process locked through fails', async (t) => {
    const { server, sys, mounted } = await relayedMount(t, { files: { file: '0000' } });
    const fds = [await sys.open(mounted('file'), 'O_RDWR'), await sys.open(mounted('file'), 'O_RDWR')];
    for (const [index, fd] of fds.entries()) await sys.lock(fd, 'F_SETLK', 'F_WRLCK', 2 * index, 2);
    await server.stop();
    await server.start();
    await sys.mkdir(mounted('reconnected'), 0o755);
    for (const fd of fds) await assert.rejects(sys.pwrite(fd, 'x', 0), { code: 'EIO' });
  });
});
