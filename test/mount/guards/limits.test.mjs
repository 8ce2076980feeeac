// A peer that asks too much, or never listens, costs bounded memory and holds nobody else up.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { HEADER_BYTES } from '../../../dist/protocol/frame.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { CONTROL, encodeMessage } from '../../../dist/protocol/messages.js';
import { OpenFlag } from '../../../dist/protocol/structs.js';
import { eventually, run, startServer, within } from '../../support/index.mjs';
import { openPaths, peakMemoryBytes, serverTotal } from '../../support/process-usage.mjs';
import {
  at,
  connectRaw,
  frameBytes,
  greetingBytes,
  helloBytes,
  openSocket,
} from '../../support/raw-client.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';
import { outcomeOf } from './sample-requests.mjs';

const MOST_GROWTH_BYTES = 150e6;
const FLOOD_BYTES = 300e6;

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const dropped = (closed) => within(5000, 'the server to drop the connection', closed);

async function serve(t) {
  const server = await startServer(t, { readWrite: true });
  writeFileSync(join(server.root, 'file'), Buffer.alloc(LIMITS.dataBytes, 'x'));
  return server;
}

async function clientWithFile(t, server) {
  const client = await connectRaw(t, server);
  await client.call('open', { target: at('file'), handle: 1, flags: OpenFlag.read | OpenFlag.write });
  return client;
}

async function assertServesOthers(t, server) {
  const client = await clientWithFile(t, server);
  assert.equal(
    (await client.call('read', { handle: 1, length: LIMITS.readBytes })).data.length,
    LIMITS.readBytes,
  );
  await client.leave();
}

function headerOfLength(length) {
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt32LE(length);
  return header;
}

/** Sends until the server stops taking it or `mostBytes` have gone. Gives whether it stopped. */
async function flood({ socket }, nextBytes, mostBytes = FLOOD_BYTES) {
  for (let sent = 0; sent < mostBytes;) {
    const bytes = nextBytes();
    sent += bytes.length;
    if (!socket.write(bytes) && (await staysPending(once(socket, 'drain'), 500))) return true;
    if (socket.destroyed) return true;
  }
  return false;
}

const batchOf = (count, make) => () => Buffer.concat(Array.from({ length: count }, make));

/** Runs `misbehave` and checks what it cost the server, and that another client is served meanwhile. */
async function assertBounded(t, misbehave) {
  const server = await serve(t);
  await assertServesOthers(t, server);
  const [before, workers] = [serverTotal(server, peakMemoryBytes), server.workerPids()];
  await misbehave(server);
  await assertServesOthers(t, server);
  assert.deepEqual(server.workerPids(), workers);
  const growth = serverTotal(server, peakMemoryBytes) - before;
  assert.ok(growth < MOST_GROWTH_BYTES, `the server grew by ${growth} bytes`);
}

async function deafClient(t, server) {
  const client = await clientWithFile(t, server);
  client.acknowledging = false;
  client.socket.pause();
  return client;
}

const largeRead = (client) => client.encode('read', { handle: 1, length: LIMITS.readBytes });

describe('limits', { concurrency: 2 }, () => {
  test('a handshake that stalls at any stage is dropped in time', async (t) => {
    const server = await serve(t);
    const sockets = await times(4, () => openSocket(t, server));
    sockets[1].write(greetingBytes().subarray(0, 5));
    for (const socket of sockets.slice(2)) socket.write(greetingBytes());
    await once(sockets[3], 'data');
    // A trickle must not start the clock again.
    const hello = [...helloBytes()];
    const trickle = setInterval(() => sockets[3].write(Buffer.from(hello.splice(0, 1))), 1000);
    t.after(() => clearInterval(trickle));
    const ends = Promise.all(sockets.map((socket) => socket.resume().ended));
    await assertServesOthers(t, server);
    await within(LIMITS.handshakeMs + 5000, 'the server to give up', ends);
  });

  test('frames, reads, names and paths beyond their size', async (t) => {
    const server = await serve(t);
    for (const length of [0, HEADER_BYTES - 1, LIMITS.frameBytes + 1, 0xffffffff]) {
      const client = await connectRaw(t, server);
      client.socket.write(headerOfLength(length));
      await dropped(client.closed);
    }
    const socket = await openSocket(t, server);
    socket.write(greetingBytes());
    await once(socket, 'data');
    socket.write(headerOfLength(LIMITS.handshakeFrameBytes + 1));
    await dropped(socket.ended);

    const client = await clientWithFile(t, server);
    const refused = [
      ['EINVAL', 'read', { handle: 1, length: LIMITS.readBytes + 1 }],
      ['EINVAL', 'open', { target: at('file'), readLength: 0xffffffff }],
      ['ENAMETOOLONG', 'lookup', { name: 'n'.repeat(LIMITS.nameBytes + 1) }],
      ['ENAMETOOLONG', 'getattr', { target: at(`${'n/'.repeat(LIMITS.pathBytes / 2)}n`) }],
      ['EFBIG', 'write', { handle: 1, offset: Number.MAX_SAFE_INTEGER, data: Buffer.from('x') }],
    ];
    for (const [code, name, request] of refused)
      assert.equal(await outcomeOf(client.call(name, request)), code, name);
  });

  test('a close waits for the reads of its handle', async (t) => {
    const client = await clientWithFile(t, await serve(t));
    const reads = Array.from({ length: 20 }, () => outcomeOf(client.call('read', { handle: 1, length: 1 })));
    await client.call('close', { handle: 1 });
    assert.deepEqual(new Set(await Promise.all(reads)), new Set(['success']));
  });

  test('a repeated request id, or an acknowledgement of what was never sent, ends the session', async (t) => {
    const server = await serve(t);
    const [repeater, boaster] = await times(2, () => clientWithFile(t, server));
    repeater.lastId--;
    await assert.rejects(repeater.call('mkdir', { name: 'twice' }), /closed the connection/);
    boaster.send(CONTROL.heartbeat, { received: 1000, stamp: 0 });
    await dropped(boaster.closed);
  });

  test('a session at its limit of handles gets EMFILE, and others still open files', async (t) => {
    const server = await serve(t);
    const client = await connectRaw(t, server);
    const open = (handle) =>
      outcomeOf(client.call('open', { target: at('file'), handle, flags: OpenFlag.read }));
    const outcomes = [];
    while (outcomes.length <= LIMITS.handles)
      outcomes.push(...(await times(256, (index) => open(outcomes.length + index + 1))));
    const opened = outcomes.indexOf('EMFILE');
    assert.ok(opened > 0 && opened <= LIMITS.handles, `the first EMFILE came at ${opened}`);
    assert.deepEqual(new Set(outcomes.slice(opened)), new Set(['EMFILE']));
    await assertServesOthers(t, server);
    await client.call('close', { handle: 1 });
    assert.equal(await open(1), 'success');
  });

  test('idle connections are bounded in number and lock nobody out', async (t) => {
    const server = await serve(t);
    const descriptors = () => serverTotal(server, (pid) => openPaths(pid).length);
    await assertServesOthers(t, server);
    const before = descriptors();
    for (let batch = 0; batch < 6; batch++) {
      const sockets = await times(LIMITS.handshakes / 2, () => openSocket(t, server));
      for (const socket of sockets) socket.resume();
    }
    await eventually(() => assert.ok(descriptors() <= before + LIMITS.handshakes + 10), { timeoutMs: 3000 });
    await assertServesOthers(t, server);
  });

  test('sessions beyond the limit are refused with the reason, until one ends', async (t) => {
    const server = await serve(t);
    const clients = [];
    while (clients.length < LIMITS.sessions) clients.push(...(await times(64, () => connectRaw(t, server))));
    await assert.rejects(connectRaw(t, server), /refused.*limit/);
    await clients[0].leave();
    await assertServesOthers(t, server);
  });

  test('a peer that asks without end and never reads is pushed back', (t) =>
    assertBounded(t, async (server) => {
      const client = await deafClient(t, server);
      assert.ok(
        await flood(
          client,
          batchOf(2000, () => largeRead(client)),
        ),
      );
    }));

  test('so is one that sends data while its replies pile up', (t) =>
    assertBounded(t, async (server) => {
      const client = await deafClient(t, server);
      client.socket.write(batchOf(32, () => largeRead(client))());
      const data = Buffer.alloc(LIMITS.dataBytes);
      assert.ok(await flood(client, () => client.encode('write', { handle: 1, data })));
    }));

  test('so is one that fills the server with waits for a lock', (t) =>
    assertBounded(t, async (server) => {
      await (await clientWithFile(t, server)).call('flock', { handle: 1, type: 'write' });
      const client = await deafClient(t, server);
      assert.ok(
        await flood(
          client,
          batchOf(2000, () => client.encode('flock', { handle: 1, type: 'write', waitMs: 0xffff })),
        ),
      );
    }));

  test('a peer that asks for heartbeats and never reads them', (t) =>
    assertBounded(t, async (server) => {
      const client = await deafClient(t, server);
      const ping = frameBytes(encodeMessage(CONTROL.heartbeat, { received: client.received, stamp: 1 }));
      const pings = batchOf(2000, () => ping)();
      await flood(client, () => pings, 40e6);
    }));

  test('many peers that never read share one budget', (t) =>
    assertBounded(t, async (server) => {
      for (const client of await times(40, () => deafClient(t, server))) {
        client.socket.write(batchOf(64, () => largeRead(client))());
      }
      await sleep(500);
    }));
});

test('clients that vanish with full windows do not stall a mount that reads and writes', async (t) => {
  const data = Buffer.alloc(16 << 20, 'x');
  const rig = await relayedMount(t, { workers: 1, files: { large: data }, link: { roundTripMs: 4 } });
  for (let vanished = 0; vanished < 6; vanished++) {
    const client = await connectRaw(t, rig.server);
    await client.call('open', { target: at('large'), handle: 1, flags: OpenFlag.read });
    client.acknowledging = false;
    for (let read = 0; read < 34; read++) client.socket.write(largeRead(client));
    await sleep(100);
    client.socket.destroy();
  }
  await run('dd', [`if=${rig.mounted('large')}`, `of=${rig.mounted('copy')}`, 'bs=1M']);
  assert.ok(readFileSync(rig.onDisk('copy')).equals(data));
  assert.equal(rig.relay.counts().connections, 1);
});
