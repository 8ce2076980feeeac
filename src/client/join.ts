// Exchanges an invitation for a key of this device's own.
import { lookup } from 'node:dns/promises';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Invitation } from '../config/invitation';
import { Failure } from '../platform/failure';
import { ProtocolError } from '../protocol/errors';
import { LIMITS } from '../protocol/limits';
import { CONTROL, encodeMessage } from '../protocol/messages';
import { DialError, type Endpoint, KeyRefused, bodyOf, converse, systemNetwork } from '../transport/dial';

const KEY_BYTES = 32;
const HEAD_START_MS = 300;
const NAME_LOOKUP_MS = 1500;

export interface Membership {
  /** The name or address at which the server answered. */
  server: string;
  device: string;
  key: Buffer;
}

/** Prefers the server's mDNS name to its address, which a router may change. */
async function lastingNameOf(address: string, hostName: string, all: string[]): Promise<string> {
  if (!/^[a-z0-9-]+$/i.test(hostName) || /^127\.|^::1$/.test(address)) return address;
  const name = `${hostName}.local`;
  const found = await Promise.race([
    lookup(name, { all: true }).catch(() => []),
    sleep(NAME_LOOKUP_MS, [], { ref: false }),
  ]);
  return found.some((each) => all.includes(each.address)) ? name : address;
}

function explain(errors: Error[], { addresses }: Invitation): Failure {
  const refusal = errors.find((error) => error instanceof DialError && error.refused);
  if (refusal instanceof KeyRefused)
    return new Failure(
      "the server does not know this invitation: run 'netfs invite DEVICE' there, and copy its whole line",
    );
  const others =
    !refusal && addresses.length > 1
      ? `. Its other addresses (${addresses.slice(1).join(', ')}) failed too`
      : '';
  return new Failure(`${(refusal ?? errors[0])?.message}${others}`);
}

/** `preferred` is tried before the invitation's own addresses. */
export async function joinServer(
  invitation: Invitation,
  preferred?: Omit<Endpoint, 'key'>,
): Promise<Membership> {
  const { addresses, port, secret } = invitation;
  const won = new AbortController();
  const limit = { timeoutMs: LIMITS.handshakeMs, signal: won.signal };
  const first = () => encodeMessage(CONTROL.join, { hostName: hostname() });
  // The attempts are staggered, since the server lists its most stable addresses first.
  // If two attempts reach the server, it lets only one use the invitation.
  const places = [...(preferred ? [preferred] : []), ...addresses.map((server) => ({ server, port }))];
  const attempts = places.map(async ({ server, port }, index) => {
    await sleep(index * HEAD_START_MS, undefined, { signal: won.signal });
    const endpoint: Endpoint = { server, port, key: secret };
    return converse(systemNetwork, endpoint, { route: 0, first }, limit, (connection, frame) => {
      const joined = bodyOf(CONTROL.joined, frame, endpoint, 'the invitation');
      if (joined.key.length !== KEY_BYTES) throw new ProtocolError('it sent no key');
      void connection.end();
      return { ...joined, server };
    });
  });
  const { server, device, key, hostName } = await Promise.any(attempts).catch((error: AggregateError) => {
    throw explain(error.errors as Error[], invitation);
  });
  won.abort();
  return {
    server: await lastingNameOf(server, hostName, addresses),
    device,
    key: Buffer.from(key, 'latin1'),
  };
}
