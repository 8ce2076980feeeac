// The other tests and the benchmark are only as true as the relay.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { test } from 'node:test';
import { defer, pollUntil, seededRandom } from '../../support/index.mjs';
import { relayTo, staysPending } from '../../support/relayed-mount.mjs';

async function echoThrough(t, link) {
  const echo = createServer((socket) => socket.on('error', () => socket.destroy()).pipe(socket));
  await once(echo.listen(0, '127.0.0.1'), 'listening');
  defer(t, () => echo.close());
  const relay = await relayTo(t, echo.address(), link);
  const socket = connect({ port: relay.port, host: '127.0.0.1', noDelay: true });
  defer(t, () => socket.on('error', () => {}).destroy());
  await once(socket, 'connect');
  return { relay, socket };
}

test('each exchange takes the delay and counts as one round trip', async (t) => {
  const { relay, socket } = await echoThrough(t, { roundTripMs: 20 });
  const start = performance.now();
  for (let exchange = 0; exchange < 5; exchange++) {
    socket.write('ping');
    await once(socket, 'data');
  }
  assert.ok(performance.now() - start >= 5 * 18);
  assert.deepEqual(relay.counts(), { bytesUp: 20, bytesDown: 20, roundTrips: 5, connections: 1 });
});

test('a capped and split stream arrives whole, in order and no faster than the cap', async (t) => {
  const { relay, socket } = await echoThrough(t, { megabitsPerSecond: 16 });
  const random = seededRandom(1);
  relay.split(() => random.int(1, 2000));
  const sent = random.bytes(400_000);
  const start = performance.now();
  assert.ok(Buffer.concat(await socket.end(sent).toArray()).equals(sent));
  assert.ok(performance.now() - start >= 195);
});

test('a stall holds data back, and a cut resets the connection', async (t) => {
  const { relay, socket } = await echoThrough(t);
  relay.stall(['down']);
  socket.write('ping');
  const answer = once(socket, 'data');
  await pollUntil('the echo to reach the relay', () => relay.counts().bytesDown === 4);
  assert.ok(await staysPending(answer, 50));
  relay.resume();
  assert.equal(String(await answer), 'ping');
  relay.cut();
  assert.equal((await once(socket, 'error'))[0].code, 'ECONNRESET');
});
