// Seeded junk for the frame decoder, the handshake and every request. NETFS_SEED picks other junk.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { readKey } from '../../../dist/config/key-file.js';
import { ProtocolError } from '../../../dist/protocol/errors.js';
import { FrameDecoder, HEADER_BYTES } from '../../../dist/protocol/frame.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import {
  eventually,
  makeKey,
  seedOr,
  seededRandom,
  startServer,
  tempDir,
  within,
  withScope,
} from '../../support/index.mjs';
import { openPaths, serverTotal } from '../../support/process-usage.mjs';
import { connectRaw, greetingBytes, helloBytes, openSocket } from '../../support/raw-client.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';
import { mutate } from './mutate.mjs';
import { makeSampleFiles, openSampleFile, outcomeOf, sampleRequests, stateOf } from './sample-requests.mjs';

const SEED = seedOr(1);
const MAX_FRAME_BYTES = 200;

function framed(header, body) {
  const frame = Buffer.concat([header.subarray(0, HEADER_BYTES), body]);
  frame.writeUInt32LE(frame.length);
  return frame;
}

/** The bodies in a stream and whether it breaks, by the plainest reading of the format. */
function cutPlainly(stream) {
  const bodies = [];
  for (let rest = stream; rest.length >= 4;) {
    const length = rest.readUInt32LE(0);
    if (length < HEADER_BYTES || length > MAX_FRAME_BYTES) return { bodies, broken: true };
    if (length > rest.length) break;
    bodies.push(rest.subarray(HEADER_BYTES, length));
    rest = rest.subarray(length);
  }
  return { bodies, broken: false };
}

function cutInPieces(stream, random) {
  const bodies = [];
  const decoder = new FrameDecoder(MAX_FRAME_BYTES, ({ body }) => bodies.push(body));
  try {
    for (let at = 0; at < stream.length;)
      decoder.push(stream.subarray(at, (at += random.int(1, random.pick([5, 300])))));
  } catch (error) {
    assert.ok(error instanceof ProtocolError, error.stack);
    return { bodies, broken: true };
  }
  return { bodies, broken: false };
}

async function assertUnharmed(t, server, workers, options) {
  await (await connectRaw(t, server, options)).call('statfs');
  assert.deepEqual(server.workerPids(), workers, server.output);
  assert.doesNotMatch(server.output, /failed unexpectedly|worker failed/);
}

test('the frame decoder agrees with a plain reading of any stream, however it is split', () => {
  const random = seededRandom(SEED);
  for (let round = 0; round < 2000; round++) {
    const frames = Array.from({ length: 4 }, () =>
      framed(random.bytes(HEADER_BYTES), random.bytes(random.pick([0, 1, 30, 184]))),
    );
    const stream = Buffer.concat(frames.map((frame) => (random.chance(0.2) ? mutate(random, frame) : frame)));
    assert.deepEqual(cutInPieces(stream, random), cutPlainly(stream), `seed ${SEED}, round ${round}`);
  }
});

for (const encrypted of [false, true]) {
  test(`a spoiled handshake ${encrypted ? 'with' : 'without'} a key harms nothing and leaks nothing`, async (t) => {
    const keyFile = encrypted ? await makeKey(t) : undefined;
    const key = keyFile && readKey(keyFile);
    const server = await startServer(t, { keyFile });
    const recorded = [];
    const relay = await relayTo(t, server, {
      tap: (direction, chunk) => direction === 'up' && recorded.push(chunk),
    });
    await (await connectRaw(t, relay, { key })).leave();
    const [greeting, opening] = [greetingBytes({ encrypted }), encrypted ? recorded[1] : helloBytes()];
    const workers = server.workerPids();
    const descriptors = () => serverTotal(server, (pid) => openPaths(pid).length);
    const before = descriptors();

    const attempt = (random) =>
      withScope(async (scope) => {
        const socket = await openSocket(scope, server);
        const answered = new Promise((resolve) => socket.once('data', resolve));
        if (random.chance(0.3)) {
          socket.write(random.chance(0.2) ? random.bytes(random.int(1, 3000)) : mutate(random, greeting));
        } else {
          socket.write(greeting);
          await within(5000, 'a greeting', answered);
          socket.write(mutate(random, opening));
        }
        if (random.chance(0.2)) socket.resetAndDestroy();
        else socket.end();
        await within(5000, 'the server to close', socket.ended);
      });
    for (let batch = 0; batch < 30; batch++) {
      await Promise.all(
        Array.from({ length: 20 }, (_, index) => attempt(seededRandom(`${SEED}/${batch}/${index}`))),
      );
    }
    await eventually(
      () => assert.ok(descriptors() <= before, `${descriptors()} descriptors, from ${before}`),
      { timeoutMs: 5000 },
    );
    await assertUnharmed(t, server, workers, { key });
  });
}

test('every spoiled request gets an answer, and touches nothing outside the export', async (t) => {
  const top = tempDir(t);
  const sys = await startSyscalls(t, top);
  await sys.mkdir('export', 0o755);
  await makeSampleFiles(sys, 'outside');
  const outside = await stateOf(sys, 'outside');
  // The limit on file size keeps a lucky length from filling the disk.
  const prefix = ['prlimit', '--fsize=10000000'];
  const server = await startServer(t, { root: join(top, 'export'), readWrite: true, prefix });
  const workers = server.workerPids();
  const random = seededRandom(SEED);
  const outcomes = new Set();
  const explain = (error) =>
    sleep(200).then(() => assert.fail(`seed ${SEED}: ${error.message}\n${server.output.slice(-2000)}`));
  for (let round = 0; round < 60; round++) {
    const dir = `round-${round}`;
    await makeSampleFiles(sys, `export/${dir}`);
    const client = await connectRaw(t, server);
    await openSampleFile(client, dir);
    const samples = sampleRequests(dir);
    const spoiled = Array.from({ length: 100 }, () => {
      const name = random.pick(Object.keys(OPERATIONS));
      const valid = client.encode(name, samples[name]);
      const frame = framed(valid, mutate(random, valid.subarray(HEADER_BYTES)));
      if (random.chance(0.1)) frame.writeUInt16LE(random.int(0, 40), 4);
      return outcomeOf(client.exchange(frame, client.lastId));
    });
    for (const outcome of await Promise.all(spoiled).catch(explain)) outcomes.add(outcome);
    await client.leave();
  }
  for (const expected of ['success', 'EINVAL', 'ENOSYS', 'EBADF'])
    assert.ok(outcomes.has(expected), expected);
  await assertUnharmed(t, server, workers);
  assert.deepEqual(await stateOf(sys, 'outside'), outside);
  assert.deepEqual(await sys.listdir('.'), ['export', 'outside']);
});
