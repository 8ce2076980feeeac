// A killed worker or server takes the session with it. test/mount/moving/settling.test.mjs has the changes
// that cannot simply be made again.
import assert from 'node:assert/strict';
import { readFileSync, renameSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { startSyscalls } from '../../support/syscalls.mjs';
import { TRY_LOCK, sizeOnDisk } from '../../support/file-calls.mjs';
import {
  delivered,
  mountClient,
  pollUntil,
  run,
  seededRandom,
  withoutWriteBack,
} from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';

const killWorkers = (server) => server.workerPids().forEach((pid) => process.kill(pid, 'SIGKILL'));

const ENDINGS = {
  'a killed worker': async (server) => killWorkers(server),
  'a killed server': (server) => server.kill().then(() => server.start()),
  'a server restarted with SIGTERM': (server) => server.stop().then(() => server.start()),
};

describe('a lost session', { concurrency: 2 }, () => {
  for (const [ending, endSession] of Object.entries(ENDINGS)) {
    test(`after ${ending}`, async (t) => {
      const data = seededRandom(1).bytes(32 << 20);
      const names = ['kept', 'moved', 'replaced', 'recreated', 'flock', 'fcntl'];
      const files = { source: data, ...Object.fromEntries(names.map((name) => [name, 'old'])) };
      const { server, relay, mount, sys, onDisk, mounted } = await relayedMount(t, { files });
      const fds = {};
      for (const name of names) fds[name] = await sys.open(mounted(name), 'O_RDWR');
      await TRY_LOCK.flock(sys, fds.flock);
      await TRY_LOCK.fcntl(sys, fds.fcntl);
      await sys.rename(mounted('moved'), mounted('moved-here'));
      const writeThrough = (name) => sys.pwrite(fds[name], 'new', 0).then(() => sys.fsync(fds[name]));

      const copy = run('dd', [`if=${mounted('source')}`, `of=${mounted('copy')}`, 'bs=256K']);
      copy.catch(() => {});
      await pollUntil('the copy to start', () => sizeOnDisk(onDisk('copy')) > 2 << 20, { intervalMs: 1 });
      relay.refuse();
      assert.ok(sizeOnDisk(onDisk('copy')) < data.length, 'the copy must still be under way');
      await endSession(server);
      writeFileSync(onDisk('other'), 'another file');
      renameSync(onDisk('other'), onDisk('replaced'));
      // On ext4 this reuses the inode number.
      unlinkSync(onDisk('recreated'));
      writeFileSync(onDisk('recreated'), 'another file');
      relay.resume();

      await t.test('a copy in progress finishes intact', async () => {
        await copy;
        await delivered(mount);
        assert.ok(readFileSync(onDisk('copy')).equals(data));
      });

      await t.test('open files are reopened, under their present names', async () => {
        await writeThrough('kept');
        await writeThrough('moved');
        for (const name of ['kept', 'moved-here']) assert.equal(readFileSync(onDisk(name), 'utf8'), 'new');
      });

      await t.test(
        'a file that was replaced meanwhile is ESTALE, and its successor is untouched',
        async () => {
          for (const name of ['replaced', 'recreated']) {
            await assert.rejects(writeThrough(name), { code: 'ESTALE' });
            assert.equal(readFileSync(onDisk(name), 'utf8'), 'another file');
            assert.equal(await sys.readFile(mounted(name)), 'another file');
          }
        },
      );

      await t.test('a descriptor that lost its lock fails with EIO, and a new one can lock', async () => {
        for (const lock of ['flock', 'fcntl']) {
          await assert.rejects(writeThrough(lock), { code: 'EIO' });
          await assert.rejects(sys.pread(fds[lock], 100, 0), { code: 'EIO' });
          assert.equal(readFileSync(onDisk(lock), 'utf8'), 'old');
          await sys.close(fds[lock]).catch((error) => assert.equal(error.code, 'EIO'));
          await TRY_LOCK[lock](sys, await sys.open(mounted(lock), 'O_RDWR'));
        }
      });
    });
  }

  test(
    'a change of mode that travelled like a write, and failed, is reported by close',
    withoutWriteBack,
    async (t) => {
      const { server, relay, sys, onDisk, mounted } = await relayedMount(t);
      const createFile = (name) => sys.open(mounted(name), 'O_WRONLY|O_CREAT|O_EXCL', 0o600);
      await createFile('first');
      await sys.chmod(mounted('first'), 0o644);
      const fd = await createFile('second');
      relay.stall(['up']);
      await sys.chmod(mounted('second'), 0o644);
      unlinkSync(onDisk('second'));
      killWorkers(server);
      relay.cut();
      relay.resume();
      await assert.rejects(sys.close(fd), { code: 'ESTALE' });
    },
  );

  test('a change made while the server is down waits for it', withoutWriteBack, async (t) => {
    const { server, sys, onDisk, mounted } = await relayedMount(t, { files: { log: 'first;' } });
    const fd = await sys.open(mounted('log'), 'O_WRONLY|O_CREAT|O_APPEND');
    await server.stop();
    const appended = sys.write(fd, 'second;').then(() => sys.close(fd));
    assert.ok(await staysPending(appended));
    await server.start();
    await appended;
    assert.equal(readFileSync(onDisk('log'), 'utf8'), 'first;second;');
  });

  test('a write that was on its way under a lock is not made once the lock is lost', async (t) => {
    const { server, relay, sys, onDisk, mounted } = await relayedMount(t, { files: { file: 'old' } });
    const fd = await sys.open(mounted('file'), 'O_RDWR');
    await TRY_LOCK.fcntl(sys, fd);
    relay.stall(['up']);
    const written = sys.pwrite(fd, 'new', 0).then(() => sys.fsync(fd));
    assert.ok(await staysPending(written, 100));
    await server.stop();
    relay.cut();
    await server.start();
    relay.resume();
    await assert.rejects(written, { code: 'EIO' });
    assert.equal(readFileSync(onDisk('file'), 'utf8'), 'old');
  });

  test("a worker's death spares the sessions of other workers", async (t) => {
    const { server, mount, sys } = await relayedMount(t, { workers: 2 });
    const holders = [];
    for (const [index, { path }] of [mount, await mountClient(t, server)].entries()) {
      const holder = index === 0 ? sys : await startSyscalls(t, '/');
      const fd = await holder.open(join(path, `locked-${index}`), 'O_WRONLY|O_CREAT');
      await TRY_LOCK.flock(holder, fd);
      holders.push(() => holder.write(fd, 'text').then(() => holder.fsync(fd)));
    }
    assert.equal(server.workerPids().length, 2);
    process.kill(server.workerPids()[0], 'SIGKILL');
    const outcomes = await Promise.all(
      holders.map((write) =>
        write().then(
          () => 'kept',
          ({ code }) => code,
        ),
      ),
    );
    assert.deepEqual(outcomes.sort(), ['EIO', 'kept']);
  });
});
