// What a successful close and a successful fsync promise.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { startSyscalls } from '../../support/syscalls.mjs';
import {
  mountClient,
  needsRoot,
  pollUntil,
  serveAndMount,
  startServer,
  withoutWriteBack,
} from '../../support/index.mjs';
import { startMachine } from '../../support/namespaces.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';
import { requestTap } from '../../support/request-tap.mjs';

test('close returns only once the server has the data', withoutWriteBack, async (t) => {
  const { relay, mount, sys, onDisk, mounted } = await relayedMount(t);
  const fd = await sys.open(mounted('file'), 'O_WRONLY|O_CREAT');
  relay.stall(['up']);
  const closed = sys.write(fd, 'text').then(() => sys.close(fd));
  assert.ok(await staysPending(closed));
  assert.equal(readFileSync(onDisk('file'), 'utf8'), '');
  relay.resume();
  await closed;
  await mount.process.kill();
  assert.equal(readFileSync(onDisk('file'), 'utf8'), 'text');
});

test("fsync reaches the server's own file system and waits for it", async (t) => {
  // The export is itself a mount, which makes a disk whose requests can be watched and held up.
  const requests = [];
  const tap = requestTap(({ type }) => {
    requests.push(type);
    if (type === OPERATIONS.fsync.code) disk.relay.stall(['down']);
  });
  const disk = await relayedMount(t, { link: { tap } });
  const { mount } = await serveAndMount(t, { root: disk.mount.path, readWrite: true });
  const sys = await startSyscalls(t, '/');
  const fd = await sys.open(join(mount.path, 'file'), 'O_WRONLY|O_CREAT');
  await sys.write(fd, 'text');
  const synced = sys.fsync(fd);
  await pollUntil('the disk to be asked to sync', () => requests.includes(OPERATIONS.fsync.code));
  const waited = await staysPending(synced);
  disk.relay.resume();
  await synced;
  assert.ok(waited);
  assert.ok(requests.lastIndexOf(OPERATIONS.fsync.code) > requests.lastIndexOf(OPERATIONS.write.code));
  assert.equal(readFileSync(disk.onDisk('file'), 'utf8'), 'text');
});

test('after a power cut, an open file with data that was never synced says so', needsRoot, async (t) => {
  const machine = await startMachine(t);
  const setBootId = await machine.overlay('/proc/sys/kernel/random/boot_id');
  const server = await startServer(t, { readWrite: true, prefix: machine.prefix });
  const mount = await mountClient(t, server, { prefix: machine.prefix });
  const sys = await startSyscalls(t, join(machine.root, mount.path));
  const fds = {};
  for (const name of ['synced', 'unsynced']) {
    fds[name] = await sys.open(name, 'O_WRONLY|O_CREAT');
    await sys.write(fds[name], 'text');
  }
  await sys.fsync(fds.synced);
  await server.kill();
  setBootId('another boot');
  await server.start();
  await assert.rejects(sys.fsync(fds.unsynced), { code: 'EIO' });
  await sys.write(fds.synced, ' and more');
  await sys.fsync(fds.synced);
  await sys.close(fds.synced);
  assert.equal(readFileSync(join(server.root, 'synced'), 'utf8'), 'text and more');
});
