// A broken connection is a pause: the session resumes with its files, its locks and its replies.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { startSyscalls } from '../../support/syscalls.mjs';
import { TRY_LOCK, exists, sizeOnDisk } from '../../support/file-calls.mjs';
import {
  eventually,
  makeKey,
  pollUntil,
  run,
  seededRandom,
  suiteScope,
  tempDir,
  delivered,
} from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';
import { UNREPEATABLE, replyCatcher } from './changes-in-flight.mjs';

describe('a cut connection', () => {
  const scope = suiteScope();
  const { tap, catchReply } = replyCatcher();
  let rig;
  before(async () => {
    const root = tempDir(scope);
    for (const [name, { prepare }] of Object.entries(UNREPEATABLE)) prepare?.(join(root, name));
    rig = await relayedMount(scope, { root, keyFile: await makeKey(scope), link: { tap } });
  });

  for (const [name, { isDone }] of Object.entries(UNREPEATABLE)) {
    test(`${name} happens once and succeeds when its reply is lost`, async () => {
      const { outcome } = await catchReply(rig, name);
      assert.ok(await staysPending(outcome, 30));
      rig.relay.cut();
      rig.relay.resume();
      await outcome;
      assert.ok(isDone(rig.onDisk(name)));
    });
  }

  test('a request that never arrived is sent again', async () => {
    const { relay, sys, onDisk, mounted } = rig;
    const fd = await sys.open(mounted('resent'), 'O_WRONLY|O_CREAT|O_APPEND');
    relay.stall(['up']);
    const appended = sys
      .write(fd, 'once')
      .then(() => sys.close(fd))
      .then(() => delivered(rig.mount));
    assert.ok(await staysPending(appended, 100));
    relay.cut();
    relay.resume();
    await appended;
    assert.equal(readFileSync(onDisk('resent'), 'utf8'), 'once');
  });

  test('an open file survives, even one without a name', async () => {
    const { relay, sys, mounted } = rig;
    const fd = await sys.open(mounted('nameless'), 'O_RDWR|O_CREAT');
    await sys.write(fd, 'before ');
    await sys.unlink(mounted('nameless'));
    relay.cut();
    await sys.write(fd, 'after');
    await sys.fsync(fd);
    assert.equal(await sys.pread(fd, 100, 0), 'before after');
    await sys.close(fd);
  });

  for (const lock of ['flock', 'fcntl']) {
    test(`a lock taken with ${lock} holds during the outage and after it`, async (t) => {
      const { relay, sys, onDisk, mounted } = rig;
      const fd = await sys.open(mounted(lock), 'O_RDWR|O_CREAT');
      await TRY_LOCK[lock](sys, fd);
      const rival = await startSyscalls(t, '/');
      const rivalFd = await rival.open(onDisk(lock), 'O_RDWR');
      const losses = () => rig.server.output.split('lost the connection').length;
      const before = losses();
      relay.refuse();
      relay.cut();
      await pollUntil('the server to notice', () => losses() > before);
      await assert.rejects(TRY_LOCK[lock](rival, rivalFd), { code: 'EAGAIN' });
      relay.resume();
      await sys.write(fd, 'still mine');
      await sys.fsync(fd);
      await assert.rejects(TRY_LOCK[lock](rival, rivalFd), { code: 'EAGAIN' });
      await sys.close(fd);
      await eventually(() => TRY_LOCK[lock](rival, rivalFd));
    });
  }

  test('a program that waits for a lock goes on waiting, and gets it when it is freed meanwhile', async (t) => {
    const { relay, sys, onDisk, mounted } = rig;
    const fd = await sys.open(mounted('awaited'), 'O_RDWR|O_CREAT');
    await delivered(rig.mount);
    const rival = await startSyscalls(t, '/');
    const rivalFd = await rival.open(onDisk('awaited'), 'O_RDWR');
    await TRY_LOCK.fcntl(rival, rivalFd);
    const locked = sys.lock(fd, 'F_SETLKW', 'F_WRLCK');
    assert.ok(await staysPending(locked, 100));
    relay.refuse();
    relay.cut();
    await rival.lock(rivalFd, 'F_SETLK', 'F_UNLCK');
    assert.ok(await staysPending(locked, 100));
    relay.resume();
    await locked;
    await assert.rejects(TRY_LOCK.fcntl(rival, rivalFd), { code: 'EAGAIN' });
    await sys.close(fd);
  });

  test('a copy within the mount comes through repeated cuts intact', async () => {
    const { relay, onDisk, mounted } = rig;
    const data = seededRandom(1).bytes(24 << 20);
    writeFileSync(onDisk('source'), data);
    await pollUntil('the source to show', () => exists(rig.sys, mounted('source')));
    const copy = run('dd', [`if=${mounted('source')}`, `of=${mounted('copy')}`, 'bs=256K']);
    for (const share of [0.1, 0.3, 0.5, 0.7]) {
      const reached = () => sizeOnDisk(onDisk('copy')) > share * data.length;
      await pollUntil('the copy to advance', reached, { intervalMs: 1 });
      relay.cut();
    }
    await copy;
    await delivered(rig.mount);
    assert.ok(readFileSync(onDisk('copy')).equals(data));
  });

  test('a handshake and requests that arrive a few bytes at a time are understood', async (t) => {
    const { relay, sys, onDisk, mounted } = rig;
    const random = seededRandom(2);
    relay.split(() => random.int(1, 5));
    t.after(() => relay.split());
    relay.cut();
    await sys.writeFile(mounted('pieces'), 'in pieces');
    await delivered(rig.mount);
    assert.equal(readFileSync(onDisk('pieces'), 'utf8'), 'in pieces');
  });

  test('attempts to reconnect slow down, and go on until one works', async () => {
    const { relay, sys, mounted } = rig;
    relay.refuse();
    relay.cut();
    const made = sys.mkdir(mounted('after-refusals'));
    await sleep(1500);
    const { refusals } = relay;
    relay.resume();
    await made;
    assert.ok(refusals >= 2 && refusals <= 20, `${refusals} attempts in 1.5 s`);
  });
});
