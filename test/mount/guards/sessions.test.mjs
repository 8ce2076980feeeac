// Only its owner resumes a session, and many sessions cost little.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { readKey } from '../../../dist/config/key-file.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { PROTOCOL_VERSION } from '../../../dist/protocol/messages.js';
import { LOCK_TO_END, OpenFlag } from '../../../dist/protocol/structs.js';
import { eventually, makeKey, seededRandom, startServer } from '../../support/index.mjs';
import { mappedFileBytes, openPaths, peakMemoryBytes, serverTotal } from '../../support/process-usage.mjs';
import { at, connectRaw, greetingBytes, helloBytes, openSocket } from '../../support/raw-client.mjs';
import { outcomeOf } from './sample-requests.mjs';

const SESSIONS = 200;

async function serverWithKey(t, options) {
  const keyFile = await makeKey(t);
  return { server: await startServer(t, { keyFile, ...options }), key: readKey(keyFile) };
}

test('a session is resumed with its token and the key, and with nothing less', async (t) => {
  const { server, key } = await serverWithKey(t);
  writeFileSync(join(server.root, 'file'), 'text');
  const owner = await connectRaw(t, server, { key });
  await owner.call('open', { target: at('file'), handle: 1, flags: OpenFlag.read });
  const read = (client) => outcomeOf(client.call('read', { handle: 1, length: 4 }));
  const { token, route } = owner.welcome;
  assert.ok(token.length >= 16);
  const resume = (options, token) =>
    connectRaw(t, server, { route, hello: { token, received: owner.received }, ...options });

  const lastByteChanged = token.slice(0, -1) + String.fromCharCode(token.charCodeAt(token.length - 1) ^ 1);
  for (const guess of [lastByteChanged, token.slice(0, -1), `${token}\0`, '\0'.repeat(token.length)]) {
    const stranger = await resume({ key }, guess);
    assert.equal(stranger.welcome.resumed, false);
    assert.ok(![token, guess].includes(stranger.welcome.token));
    assert.equal(await read(stranger), 'EBADF');
  }
  await assert.rejects(resume({}, token), /key-required/);
  await assert.rejects(resume({ key: seededRandom(1).bytes(key.length) }, token));
  assert.equal(await read(owner), 'success');

  const returned = await resume({ key }, token);
  assert.equal(returned.welcome.resumed, true);
  assert.equal(await read(returned), 'success');
  await owner.closed;
});

test('the key is used with TLS 1.3 and a fresh key exchange', async (t) => {
  const { server, key } = await serverWithKey(t);
  const { socket } = await connectRaw(t, server, { key });
  assert.equal(socket.getProtocol(), 'TLSv1.3');
  assert.ok(socket.getEphemeralKeyInfo().size >= 250);
});

test('a client of another version is told so', async (t) => {
  const server = await startServer(t);
  const later = PROTOCOL_VERSION + 1;
  await assert.rejects(connectRaw(t, server, { hello: { minVersion: later, maxVersion: later } }), /version/);
  const { welcome } = await connectRaw(t, server, { hello: { maxVersion: later, features: 0xffffffff } });
  assert.equal(welcome.version, PROTOCOL_VERSION);
});

test('no handshake is lost between the supervisor and a worker', async (t) => {
  const server = await startServer(t);
  const tokens = new Set();
  async function comeAndGo() {
    for (let visit = 0; visit < 200; visit++) {
      const client = await connectRaw(t, server);
      tokens.add(client.welcome.token);
      await client.leave();
    }
  }
  await Promise.all(Array.from({ length: 4 }, comeAndGo));
  assert.equal(tokens.size, 800);
});

test('the hello of a dial that was given up does not end the resumed session', async (t) => {
  const server = await startServer(t);
  const first = await connectRaw(t, server);
  const { token, route } = first.welcome;
  const late = await openSocket(t, server);
  late.write(greetingBytes({ route }));
  await once(late.resume(), 'data');
  const current = await connectRaw(t, server, { route, hello: { token, received: 0 } });
  for (let call = 0; call < 3; call++) await current.call('getattr', { target: at('') });
  await once(late.end(helloBytes({ token, received: 0 })), 'close');
  assert.equal(await outcomeOf(current.call('getattr', { target: at('') })), 'success');
});

test(`${SESSIONS} busy sessions fit in 500 MB and leave no descriptor behind`, async (t) => {
  const { server, key } = await serverWithKey(t, { workers: 4, readWrite: true });
  const data = seededRandom(1).bytes(LIMITS.dataBytes);
  writeFileSync(join(server.root, 'shared'), data);
  async function work(client, index) {
    await client.call('open', { target: at('shared'), handle: 1, flags: OpenFlag.read });
    await client.call('lock', { handle: 1, type: 'read', end: LOCK_TO_END });
    await client.call('lookup', { name: 'shared', hold: true });
    await client.call('create', { name: `file-${index}`, handle: 2, flags: OpenFlag.write, mode: 0o644 });
    await client.call('list', { cursor: 3, limit: 1 });
    await client.call('write', { handle: 2, data: data.subarray(0, 128 * 1024) });
    const reads = Array.from({ length: data.length / LIMITS.readBytes }, (_, part) =>
      client.call('read', { handle: 1, offset: part * LIMITS.readBytes, length: LIMITS.readBytes }),
    );
    assert.ok(Buffer.concat((await Promise.all(reads)).map((reply) => reply.data)).equals(data));
  }
  async function round(count, whileConnected) {
    const clients = await Promise.all(Array.from({ length: count }, () => connectRaw(t, server, { key })));
    await Promise.all(clients.map(work));
    whileConnected?.();
    await Promise.all(clients.map((client) => client.leave()));
  }
  // On a busy machine a worker starts spare disk threads, and each has an event loop.
  const isOfEventLoop = (path) => /^(anon_inode:\[event|pipe:)/.test(path);
  const descriptors = () =>
    serverTotal(server, (pid) => openPaths(pid).filter((path) => !isOfEventLoop(path)).length);
  const sessionsAreGone = () =>
    server
      .workerPids()
      .flatMap(openPaths)
      .every((path) => !path.startsWith(`${server.root}/`));

  // Node opens a few descriptors of its own at a process's first connection.
  await round(2);
  await eventually(() => assert.ok(sessionsAreGone()));
  const baseline = descriptors();
  await round(SESSIONS, () => assert.ok(descriptors() >= baseline + 3 * SESSIONS));
  await eventually(() =>
    assert.ok(descriptors() <= baseline, `${descriptors()} descriptors, from ${baseline}`),
  );
  const sum = serverTotal(server, peakMemoryBytes);
  // Every process maps the same Node binary, which is in memory once.
  const peak = sum - serverTotal(server, mappedFileBytes) + mappedFileBytes(server.pid);
  t.diagnostic(
    `peak memory: ${Math.round(peak / 1e6)} MB; each process's peak added up: ${Math.round(sum / 1e6)} MB`,
  );
  assert.ok(peak < 500e6);
});
