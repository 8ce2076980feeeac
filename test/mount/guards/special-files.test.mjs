// FIFOs and devices are names and attributes. The server never opens one.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { OpenFlag } from '../../../dist/protocol/structs.js';
import { needsRoot, startServer } from '../../support/index.mjs';
import { openPaths } from '../../support/process-usage.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';
import { outcomeOf } from './sample-requests.mjs';

const ZERO_DEVICE = [1, 5];

async function assertNeverOpened(t, server, name) {
  const client = await connectRaw(t, server);
  const target = at(name);
  const ways = [OpenFlag.read, OpenFlag.write, OpenFlag.read | OpenFlag.write | OpenFlag.reopen].flatMap(
    (flags) => [
      ['open', { target, handle: 1, flags, readLength: 10 }],
      ['create', { name, handle: 1, flags }],
    ],
  );
  ways.push(['fsync', { target }], ['setattr', { target, size: 0 }], ['list', { dir: target, cursor: 1 }]);
  for (const [operation, request] of ways) {
    assert.match(
      await outcomeOf(client.call(operation, request)),
      /^(ENXIO|EEXIST|EINVAL|ENOTDIR)$/,
      operation,
    );
  }
  assert.ok((await client.call('lookup', { name })).attr);
  assert.ok(!server.workerPids().flatMap(openPaths).includes(`${server.root}/${name}`));
}

test('a FIFO blocks no worker, and a program waiting at its other end is not woken', async (t) => {
  const server = await startServer(t, { readWrite: true });
  const sys = await startSyscalls(t, server.root);
  await sys.mkfifo('lonely');
  await sys.mkfifo('awaited');
  await assertNeverOpened(t, server, 'lonely');
  const reader = sys.open('awaited', 'O_RDONLY');
  await assertNeverOpened(t, server, 'awaited');
  assert.ok(await staysPending(reader, 100));
  await (await startSyscalls(t, server.root)).open('awaited', 'O_WRONLY');
  await reader;
});

test('a device is not reached', needsRoot, async (t) => {
  const server = await startServer(t, { readWrite: true });
  await (await startSyscalls(t, server.root)).mknod('zero', 'char', 0o666, ZERO_DEVICE);
  await assertNeverOpened(t, server, 'zero');
});
