// The server's side of the handshake, from the point where it accepts a client's greeting.
import type { Socket } from 'node:net';
import type { Clock } from '../platform/clock';
import { ProtocolError } from '../protocol/errors';
import { decodeBody } from '../protocol/frame';
import { encodeGreeting } from '../protocol/greeting';
import {
  CONTROL,
  type Hello,
  type Introduction,
  type Joined,
  PROTOCOL_VERSION,
  encodeMessage,
} from '../protocol/messages';
import { Connection } from './connection';
import { secureAsServer } from './tls';

/** Each method gives a reason to refuse as a string. */
export interface Host {
  /** Called once the client has proved its key. */
  introduce(): Introduction;
  /** Undefined for a server without a key. */
  keyFor: ((id: string) => Buffer) | undefined;
  /** Takes the connection over, unless it refuses. Runs before any later frame is read. */
  admit(connection: Connection, hello: Hello): string | undefined;
  join(hostName: string): Promise<Joined | string>;
}

function versionProblem({ minVersion, maxVersion }: Hello): string | undefined {
  if (minVersion <= PROTOCOL_VERSION && PROTOCOL_VERSION <= maxVersion) return undefined;
  return `the server speaks protocol version ${PROTOCOL_VERSION} and the client ${minVersion} to ${maxVersion}: upgrade the older one`;
}

/** Rejects with the reason if the client is refused. The caller limits the time. */
export async function answer(socket: Socket, clock: Clock, host: Host): Promise<void> {
  const { keyFor } = host;
  socket.setNoDelay(true);
  socket.write(
    encodeGreeting({ encrypted: keyFor !== undefined, introduces: true, verdict: 'accepted', route: 0 }),
  );
  const connection = new Connection(keyFor ? await secureAsServer(socket, keyFor) : socket, clock);
  await new Promise<void>((resolve, reject) => {
    const refuse = (reason: string): void => {
      connection.send(encodeMessage(CONTROL.refusal, { reason }));
      void connection.end().then(() => reject(new Error(reason)));
    };
    const welcomeDevice = (outcome: Joined | string): void => {
      if (typeof outcome === 'string') return refuse(outcome);
      connection.send(encodeMessage(CONTROL.joined, outcome));
      void connection.end();
      resolve();
    };
    let isJoining = false;
    let isIntroduced = false;
    connection.expectHandshake((frame) => {
      if (isJoining) throw new ProtocolError('it sent more than its join');
      if (frame.type === CONTROL.inquiry.type && !isIntroduced) {
        isIntroduced = true;
        return connection.send(encodeMessage(CONTROL.introduction, host.introduce()));
      }
      isJoining = frame.type === CONTROL.join.type;
      if (isJoining) {
        host.join(decodeBody(CONTROL.join.body, frame).hostName).then(welcomeDevice, reject);
        return;
      }
      if (frame.type !== CONTROL.hello.type) throw new ProtocolError('it sent no hello');
      const hello = decodeBody(CONTROL.hello.body, frame);
      const reason = versionProblem(hello) ?? host.admit(connection, hello);
      if (reason === undefined) resolve();
      else refuse(reason);
    }, reject);
  });
}
