// A client that speaks the protocol directly and checks nothing it sends, to try the server's guards.
import { once } from 'node:events';
import { connect } from 'node:net';
import { Reader } from '../../dist/protocol/codec.js';
import { errorOfStatus } from '../../dist/protocol/errors.js';
import { FrameDecoder, decodeBody, encodeFrame } from '../../dist/protocol/frame.js';
import { encodeGreeting } from '../../dist/protocol/greeting.js';
import { LIMITS } from '../../dist/protocol/limits.js';
import {
  CONTROL,
  FIRST_CONTROL_TYPE,
  PROTOCOL_VERSION,
  encodeMessage,
} from '../../dist/protocol/messages.js';
import { OPERATIONS } from '../../dist/protocol/operations.js';
import { readGreeting } from '../../dist/transport/greet.js';
import { secureAsClient } from '../../dist/transport/tls.js';
import { defer } from './cleanup.mjs';
import { within } from './poll.mjs';

const ANSWER_MS = 15_000;

/** Targets by path and by handle. */
export const at = (path) => ({ handle: 0, path, ino: 0n, generation: 0 });
export const held = (handle) => ({ ...at(''), handle });

export const frameBytes = ({ head, tail }) => (tail ? Buffer.concat([head, tail]) : head);

/** A request in which every field is zero, empty or absent. */
export function blankRequest(name) {
  const blank = OPERATIONS[name].request.read(new Reader(Buffer.alloc(256)));
  for (const [field, value] of Object.entries(blank))
    if (Buffer.isBuffer(value)) blank[field] = Buffer.alloc(0);
  return blank;
}

export const greetingBytes = (fields) =>
  encodeGreeting({ encrypted: false, verdict: 'accepted', route: 0, ...fields });

export function helloBytes(fields) {
  const versions = { minVersion: PROTOCOL_VERSION, maxVersion: PROTOCOL_VERSION };
  return frameBytes(
    encodeMessage(CONTROL.hello, { ...versions, features: 0, token: '', received: 0, ...fields }),
  );
}

/** A connection to a test's server on which nothing has been said. `ended` settles when it closes. */
export async function openSocket(scope, { port }) {
  const socket = connect({ host: '127.0.0.1', port, noDelay: true }).on('error', () => {});
  defer(scope, () => socket.destroy());
  socket.ended = new Promise((resolve) => socket.once('close', resolve));
  await once(socket, 'connect');
  return socket;
}

class RawClient {
  lastId = 0;
  /** Replies and notices so far. */
  received = 0;
  /** Without it the server hears neither heartbeats nor acknowledgements. */
  acknowledging = true;
  /** The frames that came unasked. */
  notices = [];
  #waiting = new Map();

  constructor(socket) {
    this.socket = socket;
    const decoder = new FrameDecoder(LIMITS.frameBytes, (frame) => this.#receive(frame));
    const heartbeat = setInterval(() => this.#acknowledge(), LIMITS.heartbeatMs).unref();
    this.closed = new Promise((resolve) => socket.once('close', resolve)).then(() => {
      clearInterval(heartbeat);
      for (const { reject } of this.#waiting.values()) reject(new Error('the server closed the connection'));
    });
    socket.on('data', (chunk) => {
      const before = this.received;
      decoder.push(chunk);
      if (this.received > before) this.#acknowledge();
    });
    socket.resume();
  }

  /** The next request, encoded. Fields that are left out are blank. */
  encode(name, fields) {
    const { code, request } = OPERATIONS[name];
    return frameBytes(encodeFrame(code, ++this.lastId, request, { ...blankRequest(name), ...fields }));
  }

  /** Gives the reply, or rejects with the errno's name in `code`. */
  async call(name, fields) {
    const frame = await this.exchange(this.encode(name, fields), this.lastId);
    return decodeBody(OPERATIONS[name].reply, frame);
  }

  /** Sends any bytes and gives the next frame with this id. */
  exchange(bytes, id) {
    const answer = new Promise((resolve, reject) => this.#waiting.set(id, { resolve, reject }));
    if (this.socket.destroyed) this.#waiting.get(id).reject(new Error('the server closed the connection'));
    this.socket.write(bytes);
    return within(ANSWER_MS, `the answer to request ${id}`, answer);
  }

  send(message, fields) {
    this.socket.write(frameBytes(encodeMessage(message, fields)));
  }

  /** Ends the session, where a mere close would leave it waiting. */
  leave() {
    this.send(CONTROL.goodbye, {});
    return within(ANSWER_MS, 'the server to close', this.closed);
  }

  #acknowledge() {
    if (this.acknowledging) this.send(CONTROL.heartbeat, { received: this.received, stamp: 0 });
  }

  #receive(frame) {
    if (frame.type < FIRST_CONTROL_TYPE) this.received++;
    if (frame.type < FIRST_CONTROL_TYPE && frame.id === 0)
      this.notices.push({ ...frame, body: Buffer.from(frame.body) });
    if (frame.id === 0 && frame.type !== CONTROL.welcome.type && frame.type !== CONTROL.refusal.type) return;
    const waiter = this.#waiting.get(frame.id);
    this.#waiting.delete(frame.id);
    if (frame.status === 0) waiter?.resolve(frame);
    else waiter?.reject(errorOfStatus(frame.status));
  }
}

/** Gives a client with its `welcome`, or rejects with the refusal. `hello` overrides that message's fields. */
export async function connectRaw(scope, server, { key, route = 0, hello = {} } = {}) {
  const socket = await openSocket(scope, server);
  socket.write(greetingBytes({ encrypted: key !== undefined, route }));
  const { verdict } = await within(ANSWER_MS, 'a greeting', readGreeting(socket));
  if (verdict !== 'accepted') throw new Error(`refused: ${verdict}`);
  const client = new RawClient(key ? await secureAsClient(socket, key) : socket);
  const frame = await client.exchange(helloBytes(hello), 0);
  if (frame.type === CONTROL.refusal.type)
    throw new Error(`refused: ${decodeBody(CONTROL.refusal.body, frame).reason}`);
  client.welcome = decodeBody(CONTROL.welcome.body, frame);
  if (client.welcome.resumed) {
    client.lastId = client.welcome.lastRequestId;
    client.received += hello.received ?? 0;
  }
  return client;
}
