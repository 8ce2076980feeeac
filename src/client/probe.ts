import { Failure } from '../platform/failure';
import { LIMITS } from '../protocol/limits';
import { CONTROL, type Introduction, encodeMessage } from '../protocol/messages';
import { DialError, type Endpoint, dial, systemNetwork } from '../transport/dial';

export interface Probe {
  protocolVersion: number;
  release: string;
  readWrite: boolean;
  encrypted: boolean;
  roundTripMs: number;
  /** Undefined for an older release. */
  introduction: Introduction | undefined;
}

/** Opens a session, times one round trip, and leaves. */
export async function probeServer(endpoint: Endpoint): Promise<Probe> {
  const fresh = { route: 0, token: '', received: 0 };
  let introduction: Introduction | undefined;
  try {
    return await dial(
      systemNetwork,
      endpoint,
      fresh,
      { timeoutMs: LIMITS.handshakeMs },
      async (connection, welcome) => {
        const sentAt = performance.now();
        await new Promise((resolve, reject) => {
          connection.expectHandshake(resolve, reject);
          connection.send(encodeMessage(CONTROL.heartbeat, { received: 0, stamp: 1 }));
        });
        const roundTripMs = performance.now() - sentAt;
        connection.send(encodeMessage(CONTROL.goodbye, {}));
        await connection.end();
        const { version: protocolVersion, release, readWrite } = welcome;
        return {
          protocolVersion,
          release,
          readWrite,
          encrypted: endpoint.key !== undefined,
          roundTripMs,
          introduction,
        };
      },
      (given) => {
        introduction = given;
        return Promise.resolve();
      },
    );
  } catch (error) {
    throw error instanceof DialError ? new Failure(error.message) : error;
  }
}
