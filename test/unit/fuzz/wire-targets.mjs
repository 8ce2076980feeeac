// The readers of the wire, each by itself. sessions.test.mjs has what running programs make of the values.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { PassThrough } from 'node:stream';
import { probeServer } from '../../../dist/client/probe.js';
import { Failure } from '../../../dist/platform/failure.js';
import { ProtocolError } from '../../../dist/protocol/errors.js';
import { ALL_FEATURES, Feature } from '../../../dist/protocol/features.js';
import { HEADER_BYTES, decodeBody, encodeFrame } from '../../../dist/protocol/frame.js';
import { GREETING_BYTES, decodeGreeting, encodeGreeting } from '../../../dist/protocol/greeting.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { CONTROL, PROTOCOL_VERSION, encodeMessage } from '../../../dist/protocol/messages.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { Compression } from '../../../dist/transport/compression.js';
import { Connection } from '../../../dist/transport/connection.js';
import { systemNetwork } from '../../../dist/transport/dial.js';
import { kinds, toBytes } from '../protocol/frames.mjs';
import { frameBytes, greetingBytes } from '../../support/raw-client.mjs';
import { valueOrError } from './outcomes.mjs';

/** Every request, reply, notice and control message has a recording, so a new one is fuzzed too. */
export function messageBodies({ random }) {
  const lines = readFileSync(new URL('../protocol/version-1.jsonl', import.meta.url), 'utf8').match(/.+/g);
  const recorded = lines.map((line) => JSON.parse(line));
  return {
    samples: recorded.map(({ frame }) => Buffer.from(frame.hex, 'hex').subarray(HEADER_BYTES)),
    check(input, { index, intact }) {
      const kind = kinds.get(recorded[index].kind);
      const features = intact || random.chance(0.8) ? (recorded[index].features ?? 0) : ALL_FEATURES;
      const read = (body) => decodeBody(kind.codec, { body }, features);
      const { value, error } = valueOrError(ProtocolError, () => read(input));
      if (error) {
        assert.ok(!intact, error.message);
        return 'refused';
      }
      // Values are sent on and written to journals, so each must be one that the writer can take.
      assert.deepEqual(read(toBytes(kind, 1, value, features).subarray(HEADER_BYTES)), value);
      return 'accepted';
    },
  };
}

export function greeting() {
  return {
    samples: [
      greetingBytes(),
      greetingBytes({ encrypted: true, introduces: true, verdict: 'busy', route: 7 }),
    ],
    check(input) {
      const { value, error } = valueOrError(ProtocolError, () => decodeGreeting(input));
      if (error) return 'refused';
      assert.equal(value === undefined, input.length < GREETING_BYTES);
      if (!value) return 'incomplete';
      assert.deepEqual(decodeGreeting(encodeGreeting(value)), value);
      return 'accepted';
    },
  };
}

/** Plain and compressed frames in a row, as a session's connection reads them. */
export function compressedStream({ random }) {
  const { clock } = systemNetwork;
  const bodies = [
    Buffer.alloc(5000, 'text'),
    random.bytes(40),
    Buffer.alloc(100_000),
    Buffer.from(random.bytes(400).toString('hex')),
  ];
  const { code, reply } = OPERATIONS.read;
  const frames = bodies.map((data) =>
    frameBytes(Compression.ifAmong(Feature.compression, clock).pack(encodeFrame(code, 1, reply, { data }))),
  );
  assert.ok(frames[2].length < 10_000, 'nothing is compressed');
  const streams = bodies.map((_, first) => bodies.map((_, at) => (first + at) % bodies.length));
  return {
    samples: streams.map((order) => Buffer.concat(order.map((at) => frames[at]))),
    check(input, { index }) {
      const [socket, received] = [new PassThrough(), []];
      let reason;
      const traffic = { bytesIn: 0, bytesOut: 0 };
      const receiver = {
        traffic,
        onFrame: ({ body }) => received.push(body),
        onClose: (why) => (reason = why),
      };
      const connection = new Connection(socket, clock);
      connection.deliverTo(receiver, ALL_FEATURES);
      for (let at = 0; at < input.length;)
        socket.emit('data', input.subarray(at, (at += random.int(1, 500))));

      assert.ok(reason === undefined || reason instanceof ProtocolError, reason?.stack);
      assert.ok(Buffer.concat(received).length <= input.length * LIMITS.expansion);
      // What comes before the damage arrives as it was sent.
      let offset = 0;
      for (const [place, at] of streams[index].entries()) {
        if (!input.subarray(offset, (offset += frames[at].length)).equals(frames[at])) break;
        assert.ok(received[place].equals(bodies[at]));
      }
      const outcome = reason ? 'refused' : 'accepted';
      connection.close(new Error('the round has ended'));
      return outcome;
    },
  };
}

/** What a client makes of a server's side of the handshake. Each sample takes the place of one honest answer. */
export async function handshakeAnswers() {
  const message = (name, value) => frameBytes(encodeMessage(CONTROL[name], value));
  const welcome = {
    ...decodeBody(CONTROL.welcome.body, { body: Buffer.alloc(256) }),
    version: PROTOCOL_VERSION,
    features: ALL_FEATURES,
    release: '1.2.3',
    token: 'token',
  };
  const honest = [
    greetingBytes({ introduces: true }),
    message('introduction', { files: 'files', place: 'place', instance: 'instance', cluster: 'team' }),
    message('welcome', welcome),
    message('heartbeat', { received: 0, stamp: 1 }),
  ];
  const cases = [...honest.entries(), [2, message('refusal', { reason: 'too many sessions' })]];
  let answers, spoiledAt;
  const server = createServer({ noDelay: true }, (socket) => {
    let next = 0;
    // It hangs up where the client would otherwise wait for the rest of a frame until its time is up.
    const answer = (bytes) => {
      const isWhole = next === 0 ? bytes.length === GREETING_BYTES : isOneFrame(bytes);
      if (next++ === spoiledAt && !isWhole) socket.end(bytes);
      else socket.write(bytes);
    };
    socket.on('error', () => {}).on('data', () => next < answers.length && answer(answers[next]));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const endpoint = { server: '127.0.0.1', port: server.address().port, key: undefined };
  return {
    samples: cases.map(([, bytes]) => bytes),
    async check(input, { index, intact }) {
      [spoiledAt] = cases[index];
      answers = honest.with(spoiledAt, input);
      try {
        assert.equal((await probeServer(endpoint)).protocolVersion, PROTOCOL_VERSION);
        return 'accepted';
      } catch (error) {
        if (!(error instanceof Failure) || (intact && index < honest.length)) throw error;
        assert.ok(error.message.includes(`127.0.0.1:${endpoint.port}`), error.message);
        // The client passes any other exception off as a fault of the network.
        assert.doesNotMatch(error.message, /\(ERR_|Cannot read|is not a function/);
        return 'refused';
      }
    },
  };
}

const isOneFrame = (bytes) => bytes.length >= HEADER_BYTES && bytes.readUInt32LE(0) === bytes.length;
