// The server's side of the handshake, from the point where it accepts a client's greeting.
import type { Socket } from 'node:net';
import type { Clock } from '../platform/clock';
import { ProtocolError } from '../protocol/errors';
import { decodeBody } from '../protocol/frame';
import { encodeGreeting } from '../protocol/greeting';
import { CONTROL, type Hello, PROTOCOL_VERSION, encodeMessage } from '../protocol/messages';
import { Connection } from './connection';
import { secureAsServer } from './tls';

/** Returns a reason to refuse, or takes the connection over. Runs before any later frame is read. */
export type Admit = (connection: Connection, hello: Hello) => string | undefined;

function versionProblem({ minVersion, maxVersion }: Hello): string | undefined {
  if (minVersion <= PROTOCOL_VERSION && PROTOCOL_VERSION <= maxVersion) return undefined;
  return `the server speaks protocol version ${PROTOCOL_VERSION} and the client ${minVersion} to ${maxVersion}: upgrade the older one`;
}

/** Rejects with the reason if no session came about. The caller limits the time. */
export async function answer(
  socket: Socket,
  key: Buffer | undefined,
  clock: Clock,
  admit: Admit,
): Promise<void> {
  socket.setNoDelay(true);
  socket.write(encodeGreeting({ encrypted: key !== undefined, verdict: 'accepted', route: 0 }));
  const connection = new Connection(key ? await secureAsServer(socket, key) : socket, clock);
  await new Promise<void>((resolve, reject) => {
    connection.expectHandshake((frame) => {
      if (frame.type !== CONTROL.hello.type) throw new ProtocolError('it sent no hello');
      const hello = decodeBody(CONTROL.hello.body, frame);
      const reason = versionProblem(hello) ?? admit(connection, hello);
      if (reason === undefined) return resolve();
      connection.send(encodeMessage(CONTROL.refusal, { reason }));
      void connection.end().then(() => reject(new Error(reason)));
    }, reject);
  });
}
