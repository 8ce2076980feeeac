// A link that drops everything and reports nothing, as Wi-Fi does.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, unlinkSync } from 'node:fs';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { startSyscalls } from '../../support/syscalls.mjs';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  eventually,
  mountAt,
  needsRoot,
  pollUntil,
  run,
  within,
  withoutWriteBack,
  delivered,
} from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';

describe('a silent link', { concurrency: true }, () => {
  test('heartbeats notice it, and the session goes on over a new connection', async (t) => {
    const { relay, sys, onDisk, mounted } = await relayedMount(t, { flags: ['--timeout=9'] });
    const fd = await sys.open(mounted('log'), 'O_WRONLY|O_CREAT|O_APPEND');
    await TRY_LOCK.flock(sys, fd);
    relay.abandon();
    await sys.write(fd, 'once');
    await sys.fsync(fd);
    assert.equal(relay.counts().connections, 2);
    assert.equal(readFileSync(onDisk('log'), 'utf8'), 'once');
    assert.equal((await run('flock', ['-n', onDisk('log'), 'true'], { check: false })).status, 1);
  });

  test('an idle link is not taken for one', async (t) => {
    const { relay } = await relayedMount(t, { flags: ['--timeout=3'] });
    await sleep(4500);
    assert.equal(relay.counts().connections, 1);
  });

  test('a call fails with EIO after the timeout, and the mount heals when the link returns', async (t) => {
    const rig = await relayedMount(t, { files: { held: 'text' }, flags: ['--timeout=3'] });
    const { relay, sys, onDisk, mounted } = rig;
    const fd = await sys.open(mounted('held'), 'O_RDWR');
    relay.stall();
    const start = performance.now();
    await assert.rejects(sys.mkdir(mounted('unheard')), { code: 'EIO' });
    const waited = performance.now() - start;
    assert.ok(waited > 1900 && waited < 9000, `waited ${waited} ms`);
    relay.resume();
    await eventually(() => sys.writeFile(mounted('healed'), 'yes'));
    await sys.pwrite(fd, 'more', 4);
    await sys.close(fd);
    await delivered(rig.mount);
    assert.equal(readFileSync(onDisk('held'), 'utf8'), 'textmore');
  });

  test('a change that failed before it was sent does not happen later', withoutWriteBack, async (t) => {
    const { relay, sys, onDisk, mounted } = await relayedMount(t, { flags: ['--timeout=2'] });
    await sys.listdir(mounted());
    relay.refuse();
    relay.cut();
    await pollUntil('the client to notice', () => relay.refusals > 0);
    await assert.rejects(sys.mkdir(mounted('given-up')), { code: 'EIO' });
    relay.resume();
    await eventually(() => sys.writeFile(mounted('healed'), 'yes'));
    assert.ok(!existsSync(onDisk('given-up')));
  });

  test('data that cannot be delivered is an error by the time of close', withoutWriteBack, async (t) => {
    const { relay, sys, mounted } = await relayedMount(t, { flags: ['--timeout=2'] });
    const fd = await sys.open(mounted('file'), 'O_WRONLY|O_CREAT');
    relay.stall();
    await assert.rejects(
      sys.write(fd, 'text').then(() => sys.close(fd)),
      { code: 'EIO' },
    );
  });

  test('fusermount3 -u ends the client meanwhile', async (t) => {
    const { relay, mount } = await relayedMount(t);
    relay.stall();
    assert.deepEqual(await mount.unmount(), { status: 0, signal: null });
    assert.equal(mountAt(mount.path), undefined);
  });

  test('SIGTERM unmounts meanwhile, and frees a program that is waiting', withoutWriteBack, async (t) => {
    const { relay, mount, sys, mounted } = await relayedMount(t);
    await sys.listdir(mounted());
    relay.stall();
    const waiting = sys.mkdir(mounted('unheard'));
    assert.ok(await staysPending(waiting));
    await mount.process.stop();
    await assert.rejects(waiting, { code: /^(EIO|ENOTCONN|ECONNABORTED)$/ });
    assert.equal(mountAt(mount.path), undefined);
  });

  test('a waiting program can be interrupted', async (t) => {
    const { relay, mounted } = await relayedMount(t);
    relay.stall();
    const { status } = await run('timeout', ['0.5', 'mkdir', mounted('unheard')], {
      check: false,
      timeoutMs: 10_000,
    });
    assert.equal(status, 124);
  });

  test('a killed writer does not wait for its last writes', async (t) => {
    const { relay, mount, sys, onDisk, mounted } = await relayedMount(t);
    const fd = await sys.open(mounted('file'), 'O_WRONLY|O_CREAT');
    await delivered(mount);
    relay.stall();
    await sys.write(fd, 'unsent');
    await within(5000, 'the writer to end', sys.kill());
    assert.equal(readFileSync(onDisk('file'), 'utf8'), '');
  });

  test(
    'a client killed under a waiting call and a notification frees them both',
    { skip: needsRoot.skip || withoutWriteBack.skip },
    async (t) => {
      const { relay, mount, sys, onDisk, mounted } = await relayedMount(t, { files: { file: 'text' } });
      await sys.lstat(mounted('file'));
      await assert.rejects(sys.lstat(mounted('new')), { code: 'ENOENT' });
      relay.stall(['up']);
      const holdsTheDirectory = sys.mkdir(mounted('new'), 0o755);
      assert.ok(await staysPending(holdsTheDirectory));
      unlinkSync(onDisk('file'));
      await sleep(200);
      mount.process.signal('SIGKILL');
      await assert.rejects(within(5000, 'mkdir', holdsTheDirectory), { code: 'ECONNABORTED' });
      await pollUntil('the client to end', () => !mount.process.running);
    },
  );

  test('a client that slept past its own timeout wakes up with its lock', async (t) => {
    const { mount, sys, onDisk, mounted } = await relayedMount(t, { flags: ['--timeout=2'] });
    const fd = await sys.open(mounted('file'), 'O_WRONLY|O_CREAT');
    await TRY_LOCK.flock(sys, fd);
    const rival = await startSyscalls(t, '/');
    mount.process.signal('SIGSTOP');
    const written = sys.write(fd, 'text').then(() => sys.fsync(fd));
    assert.ok(await staysPending(written, 3000));
    mount.process.signal('SIGCONT');
    await written;
    await assert.rejects(TRY_LOCK.flock(rival, await rival.open(onDisk('file'), 'O_RDONLY')), {
      code: 'EAGAIN',
    });
  });
});
