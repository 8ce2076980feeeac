// A client that stays away past the grace time. The server's limits are shortened; the soak uses the real ones.
import assert from 'node:assert/strict';
import { readFileSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { ALL_FEATURES } from '../../../dist/protocol/features.js';
import { OpenFlag } from '../../../dist/protocol/structs.js';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  eventually,
  fails,
  pollUntil,
  startServer,
  startSyscalls,
  withLimits,
  withoutWriteBack,
  statusOf,
} from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';
import { assertProgramsSurvive, putToSleep } from './sleeper.mjs';

const SHORT = { graceMs: 300 };

async function sleepyMount(t, { limits, ...options } = {}) {
  const rig = await relayedMount(t, { env: withLimits({ ...SHORT, ...limits }), ...options });
  return {
    ...rig,
    local: await startSyscalls(t, rig.server.root),
    sleep: (lastAct) => putToSleep(rig, { lastAct }),
  };
}

describe('a client that sleeps', { concurrency: true }, () => {
  test('wakes with its database, its running program, its lock and its removed file', async (t) => {
    const rig = await sleepyMount(t);
    await assertProgramsSurvive(t, rig, rig.sleep);
  });

  for (const [kind, lock] of Object.entries(TRY_LOCK)) {
    test(`${kind}: others can have its lock, and it then cannot write`, async (t) => {
      const files = { shared: '0000', private: '0000' };
      const { sys, local, sleep, mounted, onDisk } = await sleepyMount(t, { files });
      const [shared, own] = [
        await sys.open(mounted('shared'), 'O_RDWR'),
        await sys.open(mounted('private'), 'O_RDWR'),
      ];
      const unlocked = await sys.open(mounted('shared'), 'O_RDONLY');
      for (const fd of [shared, own]) await lock(sys, fd);
      for (const round of [1, 2]) {
        const wake = await sleep();
        // The lock is free again, and the file unchanged, by the time the client returns.
        const theirs = await local.open('shared', 'O_RDWR');
        await lock(local, theirs);
        await local.close(theirs);
        await wake();
        await fails(
          'EIO',
          sys.pwrite(shared, 'late', 0).then(() => sys.fsync(shared)),
        );
        assert.equal(await sys.pread(unlocked, 4, 0), '0000');
        await sys.pwrite(own, `${round}`, 0);
        await sys.fsync(own);
        const rival = await local.open('private', 'O_RDWR');
        await fails('EAGAIN', lock(local, rival));
        await local.close(rival);
      }
      assert.deepEqual(
        ['shared', 'private'].map((name) => readFileSync(onDisk(name), 'utf8')),
        ['0000', '2000'],
      );
    });

    test(`${kind}: somebody who had the file open all along may have held the lock`, async (t) => {
      const { sys, local, sleep, mounted, onDisk } = await sleepyMount(t, { files: { file: '0000' } });
      const [theirs, fd] = [await local.open('file', 'O_RDWR'), await sys.open(mounted('file'), 'O_RDWR')];
      await lock(sys, fd);
      const wake = await sleep(() => sys.pwrite(fd, 'late', 0));
      await lock(local, theirs);
      await local.close(theirs);
      await wake();
      await fails('EIO', sys.close(fd));
      assert.equal(readFileSync(onDisk('file'), 'utf8'), '0000');
    });
  }

  test("its own processes' locks still exclude each other", async (t) => {
    const { sys, sleep, mount, local } = await sleepyMount(t, { files: { file: '' } });
    const second = await startSyscalls(t, mount.path);
    const [a, b] = [await sys.open(join(mount.path, 'file'), 'O_RDWR'), await second.open('file', 'O_RDWR')];
    await sys.lock(a, 'F_SETLK', 'F_WRLCK', 0, 10);
    await sys.lock(a, 'F_SETLK', 'F_RDLCK', 10, 10);
    await second.lock(b, 'F_SETLK', 'F_RDLCK', 15, 10);
    await (
      await sleep()
    )();
    await fails('EAGAIN', second.lock(b, 'F_SETLK', 'F_RDLCK', 5, 1));
    await sys.close(a);
    const rival = await local.open('file', 'O_RDWR');
    assert.deepEqual(await local.lock(rival, 'F_GETLK', 'F_WRLCK'), {
      kind: 'F_RDLCK',
      start: 15,
      length: 10,
    });
  });

  test('the time it slept does not count towards the timeout of a write', withoutWriteBack, async (t) => {
    const rig = await sleepyMount(t, { flags: ['--timeout=3'] });
    const fd = await rig.sys.open(rig.mounted('file'), 'O_WRONLY|O_CREAT');
    const wake = await rig.sleep(() => rig.sys.write(fd, 'text'));
    await sleep(4500);
    await wake();
    await rig.sys.close(fd);
    assert.equal(readFileSync(rig.onDisk('file'), 'utf8'), 'text');
  });

  test('its files are released after the longest sleep', async (t) => {
    const { server, sys, sleep, mounted, onDisk } = await sleepyMount(t, {
      limits: { sleepMs: 1000 },
      files: { file: '' },
    });
    const fd = await sys.open(mounted('file'), 'O_WRONLY');
    await eventually(async () => assert.equal((await statusOf(server)).clients[0].openFiles, 1));
    unlinkSync(onDisk('file'));
    const wake = await sleep();
    await pollUntil('the session to end', () => server.output.includes('did not come back'));
    await wake();
    await eventually(() => fails('ESTALE', sys.fsync(fd)));
  });
});

describe('sleeping sessions', () => {
  async function leaveAsleep(t, server, { features, locks = false }) {
    const sleepers = () => server.output.match(/has not come back/g)?.length ?? 0;
    const before = sleepers();
    const client = await connectRaw(t, server, { hello: { features } });
    for (const handle of [1, 2])
      await client.call('open', { target: at('file'), handle, flags: OpenFlag.read });
    if (locks) await client.call('flock', { handle: 1, type: 'write' });
    client.socket.destroy();
    await pollUntil('it to fall asleep', () => sleepers() > before);
    const { token, route } = client.welcome;
    return () => connectRaw(t, server, { route, hello: { token, received: client.received } });
  }

  async function serve(t, limits) {
    const server = await startServer(t, { env: withLimits({ ...SHORT, ...limits }) });
    writeFileSync(join(server.root, 'file'), '');
    return server;
  }

  test('beyond their bound, the oldest ends', async (t) => {
    const server = await serve(t, { sleepingFiles: 5 });
    const returns = [];
    for (let count = 0; count < 3; count++)
      returns.push(await leaveAsleep(t, server, { features: ALL_FEATURES }));
    const resumed = [];
    for (const comeBack of returns) resumed.push((await comeBack()).welcome.resumed);
    assert.deepEqual(resumed, [false, true, true]);
  });

  test('one of an older client ends if it has lost a lock, since it knows no other way', async (t) => {
    const server = await serve(t);
    const comeBack = await leaveAsleep(t, server, { features: 0, locks: true });
    readFileSync(join(server.root, 'file'));
    await assert.rejects((await comeBack()).call('read', { handle: 1, length: 1 }), /closed the connection/);
    assert.equal((await comeBack()).welcome.resumed, false);
  });
});
