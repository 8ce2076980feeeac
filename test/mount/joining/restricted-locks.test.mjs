// The locks of read-only and of confined devices.
import assert from 'node:assert/strict';
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Feature } from '../../../dist/protocol/features.js';
import { NOTICES } from '../../../dist/protocol/messages.js';
import { LOCK_TO_END, OpenFlag } from '../../../dist/protocol/structs.js';
import { startWithDevices } from '../../support/devices.mjs';
import { pollUntil, run } from '../../support/index.mjs';
import { at } from '../../support/raw-client.mjs';
import { withLimits } from '../../support/server.mjs';
import { outcomeOf } from '../guards/sample-requests.mjs';

const EVERY_MS = 2000;
const hello = { features: Feature.longSleep };
const LOCKS = {
  'a shared range lock': ['lock', { type: 'read', end: LOCK_TO_END }],
  'a shared flock': ['flock', { type: 'read' }],
  'an exclusive flock': ['flock', { type: 'write' }],
};

async function sharedFile(t, rights) {
  const env = withLimits({ writersTurnEveryMs: EVERY_MS, writersTurnNoticeMs: 300 });
  const { server, addDevice } = await startWithDevices(t, { env, workers: 2 });
  const file = join(server.root, 'home/file');
  mkdirSync(join(server.root, 'home'));
  writeFileSync(file, 'old');
  async function open(device, flags, route = 1, path = rights.path ? 'file' : 'home/file') {
    const client = await device.connect({ hello, route });
    await client.call('open', { target: at(path), handle: 1, flags });
    return Object.assign(client, {
      ask: (name, fields) => outcomeOf(client.call(name, { handle: 1, ...fields })),
    });
  }
  const writer = await open(addDevice('writer'), OpenFlag.write, 2, 'home/file');
  return { root: server.root, file, open, writer, device: addDevice('restricted', rights) };
}

const hasLostLocks = ({ notices }) => notices.some(({ type }) => type === NOTICES.locksLost.type);
const untilLocked = (writer, name) =>
  pollUntil(
    'the lock',
    async () => (await writer.ask(name, { type: 'write', end: LOCK_TO_END, waitMs: 500 })) === 'success',
    { timeoutMs: 5 * EVERY_MS },
  );
/** So that the next second has no turn. */
const startOfPeriod = () => sleep(EVERY_MS - (Date.now() % EVERY_MS) + 100);

describe('locks', { concurrency: 3 }, () => {
  for (const [title, [name, lock]] of Object.entries(LOCKS))
    test(`a reader with ${title} keeps a writer out for a while, and is told once it has lost it`, async (t) => {
      const { open, writer, device } = await sharedFile(t, { readOnly: true });
      const reader = await open(device, OpenFlag.read);
      await startOfPeriod();
      assert.equal(await reader.ask(name, lock), 'success');
      assert.equal(await writer.ask(name, { type: 'write', end: LOCK_TO_END }), 'EAGAIN');
      await untilLocked(writer, name);
      await writer.ask('write', { data: Buffer.from('newer') });
      await writer.ask(name, { type: 'unlock', end: LOCK_TO_END });
      assert.equal(await reader.ask('read', { length: 5 }), 'EIO');
      assert.ok(hasLostLocks(reader));
    });

  test('readers keep their locks through turns that no writer uses', async (t) => {
    const { open, writer, device } = await sharedFile(t, { readOnly: true });
    const readers = [await open(device, OpenFlag.read, 1), await open(device, OpenFlag.read, 2)];
    for (const reader of readers) assert.equal(await reader.ask('flock', { type: 'read' }), 'success');
    await sleep(EVERY_MS);
    await startOfPeriod();
    for (const reader of readers) assert.equal(await reader.ask('read', { length: 3 }), 'success');
    await pollUntil('the locks to be back', async () => {
      const outcome = await writer.ask('flock', { type: 'write' });
      return outcome === 'EAGAIN' || void (await writer.ask('flock', { type: 'unlock' }));
    });
  });

  test('readers that pass a lock between sessions and workers cannot keep out a program on the server', async (t) => {
    const { file, open, device } = await sharedFile(t, { readOnly: true });
    let holder = await open(device, OpenFlag.read);
    await holder.ask('flock', { type: 'read' });
    let hasEnded = false;
    const written = run('flock', ['-w', '15', file, 'true']).finally(() => (hasEnded = true));
    for (let round = 0; !hasEnded && round < 5000; round++) {
      const next = await open(device, OpenFlag.read, 1 + (round % 2));
      await next.ask('flock', { type: 'read', waitMs: 1000 });
      await holder.leave();
      holder = next;
    }
    assert.equal((await written).status, 0);
  });

  test("a writer's lock is never taken away, until it becomes a reader", async (t) => {
    const { open, writer, device } = await sharedFile(t, { path: 'home' });
    const client = await open(device, OpenFlag.read | OpenFlag.write);
    const range = { type: 'write', end: LOCK_TO_END };
    await client.ask('lock', range);
    for (let waits = 0; waits < 3; waits++)
      assert.equal(await writer.ask('lock', { ...range, waitMs: 1000 }), 'EAGAIN');
    const other = await open(device, OpenFlag.write);
    device.grant({ readOnly: true });
    await pollUntil('the loss', () => hasLostLocks(client));
    assert.equal(await other.ask('lock', range), 'EBADF');
    assert.equal(await writer.ask('lock', range), 'success');
  });

  test('a confined device loses its lock on a file that is moved out', async (t) => {
    const { root, file, open, writer, device } = await sharedFile(t, { path: 'home' });
    const client = await open(device, OpenFlag.read);
    await client.ask('flock', { type: 'write' });
    renameSync(file, join(root, 'moved'));
    await untilLocked(writer, 'flock');
    await pollUntil('the loss', () => hasLostLocks(client));
  });
});
