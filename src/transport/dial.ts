// The client's side of the handshake: TCP, greeting, TLS if there is a key, introduction, hello and welcome.
import type { Socket } from 'node:net';
import { RELEASE } from '../platform/release';
import { ProtocolError } from '../protocol/errors';
import { Feature } from '../protocol/features';
import { type EncodedFrame, type Frame, decodeBody } from '../protocol/frame';
import { type Verdict, encodeGreeting } from '../protocol/greeting';
import {
  CONTROL,
  type Introduction,
  type Message,
  PROTOCOL_VERSION,
  type Welcome,
  encodeMessage,
} from '../protocol/messages';
import { featuresOnOffer } from './compression';
import { Connection } from './connection';
import { readGreeting } from './greet';
import { HangUp } from './hang-up';
import { type Host, type Network, Reach, noAnswer } from './reach';

export { type Network, systemNetwork } from './reach';

export interface Endpoint extends Host {
  key: Buffer | undefined;
  compression?: 'auto' | 'off';
  watchEvents?: boolean;
}

export const featuresWantedBy = ({ compression, watchEvents }: Endpoint): number =>
  featuresOnOffer(compression !== 'off') & ~(watchEvents ? 0 : Feature.watchEvents);

export interface Resumption {
  route: number;
  token: string;
  received: number;
}

/** Why no session came about, as one line with its cure. `refused` means that waiting will not help. */
export class DialError extends Error {
  constructor(
    message: string,
    readonly refused: boolean,
  ) {
    super(message);
  }
}

export class KeyRefused extends DialError {
  constructor(endpoint: Endpoint) {
    const cure = "copy the server's key file to this machine, or join again with an invitation";
    super(`${endpointName(endpoint)} refused the key, which differs from its own: ${cure}`, true);
  }
}

export const sourceName = (source: Pick<Endpoint, 'server' | 'port'> & { path: string }): string =>
  endpointName(source) + (source.path === '' ? '' : `:/${source.path}`);

export const endpointName = ({ server, port }: Pick<Endpoint, 'server' | 'port'>): string =>
  server.includes(':') ? `[${server}]:${port}` : `${server}:${port}`;

const REFUSALS: Record<Exclude<Verdict, 'accepted'>, string> = {
  'key-required':
    "requires a key: copy the server's key file here and name it with --key-file (keyFile), or join with an invitation",
  'no-key':
    'has no key, and a client with a key never falls back to plain text: give the server the same keyFile, or drop --key-file here',
  address:
    "does not allow this machine's address: add it to allow in the server's settings, or make a key with 'netfs keygen FILE' and set keyFile on both ends",
  busy: 'has too many connections: try again later',
  'no-export': "is waiting for its exported directory or disk: 'netfs status' there says which",
};

function explain(endpoint: Endpoint, error: NodeJS.ErrnoException): DialError {
  if (error instanceof DialError) return error;
  const name = endpointName(endpoint);
  if (error instanceof ProtocolError) {
    return new DialError(`${name} is not a usable NetFS server (${error.message}): check the port`, true);
  }
  if (error.syscall === 'getaddrinfo') {
    const cure = error.code === 'ENOTFOUND' ? 'check the name' : 'check the name and the DNS server';
    return new DialError(`cannot find host ${endpoint.server}: ${cure}, or use its IP address`, false);
  }
  if (error.code === 'ECONNREFUSED') {
    return new DialError(`connection refused by ${name}: start netfs_server there, or check the port`, false);
  }
  const cause = error.code ?? error.message;
  return new DialError(
    `cannot reach ${name} (${cause}): check the network, the port and any firewall`,
    false,
  );
}

async function encryptIfKeyed(socket: Socket, endpoint: Endpoint): Promise<Socket> {
  if (!endpoint.key) return socket;
  const { KeyMismatch, secureAsClient } = await import('./tls.js');
  try {
    return await secureAsClient(socket, endpoint.key);
  } catch (error) {
    throw error instanceof KeyMismatch ? new KeyRefused(endpoint) : error;
  }
}

/** The server's first frame, which is the `expected` one unless it refuses `what` was asked for. */
export function bodyOf<T>(expected: Message<T>, frame: Frame, endpoint: Endpoint, what: string): T {
  if (frame.type === CONTROL.refusal.type) {
    const { reason } = decodeBody(CONTROL.refusal.body, frame);
    throw new DialError(`${endpointName(endpoint)} refused ${what}: ${reason}`, true);
  }
  if (frame.type !== expected.type) throw new ProtocolError('it sent no welcome');
  return decodeBody(expected.body, frame);
}

export interface Limit {
  timeoutMs: number;
  /** For TCP's own handshake, whose retries grow too far apart to notice a network that has come back. */
  connectMs?: number;
  signal?: AbortSignal;
}

/** Gets undefined from an older server. The handshake goes on when the promise resolves. */
type OnIntroduced = (introduction: Introduction | undefined) => Promise<void>;

/** `onWelcome` runs before any later frame is read, and must take the connection over or end it. */
export function dial<T>(
  network: Network,
  endpoint: Endpoint,
  { route, token, received }: Resumption,
  limit: Limit,
  onWelcome: (connection: Connection, welcome: Welcome) => T,
  onIntroduced: OnIntroduced,
): Promise<T> {
  const versions = { minVersion: PROTOCOL_VERSION, maxVersion: PROTOCOL_VERSION };
  const first = () =>
    encodeMessage(CONTROL.hello, {
      ...versions,
      features: featuresWantedBy(endpoint),
      token,
      received,
      release: RELEASE,
    });
  let isIntroduced = false;
  const noteIntroduction: OnIntroduced = (introduction) => {
    isIntroduced = introduction !== undefined;
    return onIntroduced(introduction);
  };
  const opening = { route, first, onIntroduced: noteIntroduction };
  return converse(network, endpoint, opening, limit, (connection, frame) => {
    const welcome = bodyOf(CONTROL.welcome, frame, endpoint, 'the session');
    if (welcome.version !== PROTOCOL_VERSION)
      throw new ProtocolError(`it chose protocol version ${welcome.version}`);
    if (welcome.features & Feature.introductions && !isIntroduced)
      throw new ProtocolError('its greeting was altered on the way');
    return onWelcome(connection, welcome);
  });
}

function ask<T>(connection: Connection, question: EncodedFrame, onAnswer: (frame: Frame) => T): Promise<T> {
  if (connection.closed) throw new HangUp();
  connection.send(question);
  return new Promise<T>((resolve, reject) => {
    connection.expectHandshake((frame) => {
      try {
        resolve(onAnswer(frame));
      } catch (error) {
        connection.close(error as Error);
      }
    }, reject);
  });
}

async function inquire(
  connection: Connection,
  endpoint: Endpoint,
  introduces: boolean | undefined,
  onIntroduced: OnIntroduced,
): Promise<void> {
  const read = (frame: Frame): Introduction => bodyOf(CONTROL.introduction, frame, endpoint, 'the session');
  const introduction = introduces
    ? await ask(connection, encodeMessage(CONTROL.inquiry, {}), read)
    : undefined;
  if (connection.closed) throw new HangUp();
  await new Promise<void>((resolve, reject) => {
    connection.expectHandshake(() => connection.close(new ProtocolError('it spoke out of turn')), reject);
    onIntroduced(introduction).then(resolve, reject);
  });
}

/** Connects, sends the `first` frame, and gives `onAnswer` the server's. */
export async function converse<T>(
  network: Network,
  endpoint: Endpoint,
  { route, first, onIntroduced }: { route: number; first: () => EncodedFrame; onIntroduced?: OnIntroduced },
  { timeoutMs, connectMs, signal }: Limit,
  onAnswer: (connection: Connection, frame: Frame) => T,
): Promise<T> {
  const { clock } = network;
  const reach = new Reach(network, endpoint, connectMs);
  let socket: Socket | undefined;
  const giveUp = (): void => {
    reach.giveUp();
    socket?.destroy(noAnswer());
  };
  const timer = clock.setTimeout(giveUp, timeoutMs);
  signal?.addEventListener('abort', giveUp);
  try {
    socket = await reach.connected;
    socket.write(encodeGreeting({ encrypted: endpoint.key !== undefined, verdict: 'accepted', route }));
    const { verdict, introduces } = await readGreeting(socket);
    if (verdict !== 'accepted') {
      const passes = verdict === 'busy' || verdict === 'no-export';
      throw new DialError(`${endpointName(endpoint)} ${REFUSALS[verdict]}`, !passes);
    }
    const connection = new Connection(await encryptIfKeyed(socket, endpoint), clock);
    if (onIntroduced) await inquire(connection, endpoint, introduces, onIntroduced);
    // `onIntroduced` may have waited for other dials, so the time limit starts again.
    timer.refresh();
    return await ask(connection, first(), (frame) => onAnswer(connection, frame));
  } catch (error) {
    socket?.destroy();
    throw explain(endpoint, error as Error);
  } finally {
    timer.close();
    signal?.removeEventListener('abort', giveUp);
  }
}
