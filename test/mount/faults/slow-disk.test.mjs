// A call that waits for the server's disk stays a wait, and holds up nobody who can do without that disk.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountExfat, mountExt4 } from '../../support/disks.mjs';
import { TRY_LOCK, exists } from '../../support/file-calls.mjs';
import {
  eventually,
  fails,
  mountClient,
  needsRoot,
  shell,
  start,
  startServer,
  startSyscalls,
  statusOf,
  tempDir,
  withoutWriteBack,
} from '../../support/index.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';

/** The clients give up on a server that is silent for 2 s, and the waits here last longer. */
const LONG_MS = 4500;

async function twoMounts(t, root) {
  mkdirSync(join(root, 'healthy'));
  writeFileSync(join(root, 'healthy/locked'), '');
  const server = await startServer(t, { root, readWrite: true });
  const mount = () => mountClient(t, server, { flags: ['--timeout=2'] });
  const [first, second] = await Promise.all([mount(), mount()]);
  const [waiter, neighbour, other, local] = await Promise.all(
    [first.path, first.path, second.path, root].map((path) => startSyscalls(t, path)),
  );
  await TRY_LOCK.flock(other, await other.open('healthy/locked', 'O_RDWR'));
  await neighbour.chdir('healthy');
  await other.chdir('healthy');

  /** Both mounts work as usual for as long as the calls wait, and keep their connections and locks. */
  async function assertOthersAreServed(...calls) {
    const endsAt = performance.now() + LONG_MS;
    for (let round = 0; performance.now() < endsAt; round++) {
      await other.writeFile(`theirs-${round}`, 'text');
      await eventually(async () => assert.equal(await neighbour.readFile(`theirs-${round}`), 'text'));
      await neighbour.writeFile(`ours-${round}`, 'text');
      await sleep(200);
    }
    for (const call of calls) assert.ok(await staysPending(call, 1));
    await fails('EAGAIN', TRY_LOCK.flock(local, await local.open('healthy/locked', 'O_RDONLY')));
    assert.doesNotMatch(server.output, /lost the connection|error/);
  }
  return { server, first, second, waiter, neighbour, other, local, assertOthersAreServed };
}

describe('a slow disk', { concurrency: true }, () => {
  test('a truncate and an open wait for a lease', withoutWriteBack, async (t) => {
    const root = tempDir(t);
    for (const name of ['cut', 'read']) writeFileSync(join(root, name), 'contents');
    const { first, waiter, local, assertOthersAreServed } = await twoMounts(t, root);
    const leases = [await local.open('cut', 'O_RDWR'), await local.open('read', 'O_RDWR')];
    for (const fd of leases) await local.lease(fd, 'F_WRLCK');
    const truncating = waiter.truncate('cut', 3);
    const reading = (await startSyscalls(t, first.path)).readFile('read');
    await assertOthersAreServed(truncating, reading);
    for (const fd of leases) await local.close(fd);
    await truncating;
    assert.equal(await reading, 'contents');
    assert.equal(readFileSync(join(root, 'cut'), 'utf8'), 'con');
  });

  test("a killed program's truncation cannot land on what is written next", withoutWriteBack, async (t) => {
    const root = tempDir(t);
    writeFileSync(join(root, 'file'), 'old');
    const { first, waiter, local } = await twoMounts(t, root);
    const lease = await local.open('file', 'O_RDONLY');
    await local.lease(lease, 'F_RDLCK');
    assert.ok(await staysPending(waiter.truncate('file', 0)));
    await waiter.kill();
    const writing = (await startSyscalls(t, first.path)).writeFile('file', 'new');
    assert.ok(await staysPending(writing));
    await local.close(lease);
    await writing;
    await sleep(200);
    assert.equal(readFileSync(join(root, 'file'), 'utf8'), 'new');
  });

  test(
    'changes wait for a frozen disk, which can still be read',
    { skip: needsRoot.skip || withoutWriteBack.skip },
    async (t) => {
      const root = tempDir(t);
      const disk = await mountExt4(t, join(root, 'disk'));
      await shell('mkdir d{1..8}; echo -n text > file', { cwd: join(root, 'disk') });
      const { first, second, assertOthersAreServed } = await twoMounts(t, root);
      await disk.freeze(t);
      // More than can be stuck at once.
      const makers = [1, 2, 3, 4, 5, 6, 7, 8].map((n) =>
        start(t, 'mkdir', [join((n % 2 ? first : second).path, `disk/d${n}/new`)]),
      );
      await assertOthersAreServed(...makers.map(({ exited }) => exited));
      assert.equal(await shell('cat disk/file', { cwd: first.path }), 'text');
      await disk.thaw();
      for (const maker of makers) assert.equal((await maker.waitForExit()).status, 0);
      await eventually(async () =>
        assert.equal(await shell('ls -d disk/d*/new | wc -l', { cwd: first.path }), '8\n'),
      );
    },
  );

  test(
    'writes to a frozen disk are kept, in order',
    { skip: needsRoot.skip || withoutWriteBack.skip },
    async (t) => {
      const root = tempDir(t);
      const disk = await mountExt4(t, join(root, 'disk'));
      const { waiter, neighbour, other } = await twoMounts(t, root);
      const fd = await waiter.open('disk/log', 'O_WRONLY|O_CREAT|O_APPEND');
      await disk.freeze(t);
      for (const text of ['a', 'b', 'c']) await waiter.write(fd, text);
      const closing = waiter.close(fd);
      await other.writeFile('theirs', 'text');
      await eventually(async () => assert.equal(await neighbour.readFile('theirs'), 'text'));
      assert.ok(await staysPending(closing, LONG_MS));
      await disk.thaw();
      await closing;
      assert.equal(readFileSync(join(root, 'disk/log'), 'utf8'), 'abc');
    },
  );

  test('lookups, listings and reads wait for a disk that hangs', needsRoot, async (t) => {
    const root = tempDir(t);
    const disk = await mountExfat(t, join(root, 'disk'));
    await shell('mkdir a b; head -c 4M /dev/zero > large', { cwd: join(root, 'disk') });
    const { first, waiter, assertOthersAreServed } = await twoMounts(t, root);
    const [lister, reader] = [
      await startSyscalls(t, join(first.path, 'disk/b')),
      await startSyscalls(t, first.path),
    ];
    await waiter.chdir('disk/a');
    const fd = await reader.open('disk/large', 'O_RDONLY');
    // Until nothing that was fetched ahead is still trusted.
    await sleep(1200);
    disk.stall(t);
    const calls = [exists(waiter, 'absent'), lister.listdir('.'), reader.pread(fd, 4, 3 << 20)];
    await assertOthersAreServed(...calls);
    disk.wake();
    assert.deepEqual(await Promise.all(calls), [false, [], '\0\0\0\0']);
  });

  test('a server whose root hangs still reports and stops', needsRoot, async (t) => {
    const mountPoint = tempDir(t);
    const disk = await mountExfat(t, mountPoint);
    mkdirSync(join(mountPoint, 'project'));
    const server = await startServer(t, { root: join(mountPoint, 'project') });
    disk.stall(t);
    // Until the kernel has to ask the disk for the root's name again.
    await sleep(1500);
    assert.equal((await statusOf(server)).unavailable, null);
    assert.equal((await server.stop()).status, 0);
  });

  test('an answer that was passed is not older than the news before it', needsRoot, async (t) => {
    const root = tempDir(t);
    const disk = await mountExfat(t, join(root, 'zz-disk'));
    const { waiter, other, local } = await twoMounts(t, root);
    for (const name of ['changed', 'removed']) await local.writeFile(name, 'old');
    // The listing gets stuck on the disk's own attributes, once its kernel has let them expire.
    await sleep(1200);
    disk.stall(t);
    const listing = waiter.listdir('.');
    assert.ok(await staysPending(listing));
    await other.writeFile('passes');
    await local.writeFile('changed', 'much longer');
    await local.unlink('removed');
    await local.writeFile('added');
    await sleep(300);
    disk.wake();
    await listing;
    assert.deepEqual(await waiter.listdir('.'), readdirSync(root).sort());
    assert.equal((await waiter.lstat('changed')).size, 11);
  });
});
