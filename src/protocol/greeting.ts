// The 12 plain bytes that each end sends first. They settle whether TLS follows, and let the
// supervisor hand a returning client to its worker before any TLS state exists.
import { ProtocolError } from './errors';

export const GREETING_BYTES = 12;
const MAGIC = 'NetFS\r\n\0';
const ENCRYPTED = 1;
const INTRODUCES = 2;

export const VERDICTS = ['accepted', 'key-required', 'no-key', 'address', 'busy', 'no-export'] as const;
export type Verdict = (typeof VERDICTS)[number];

export interface Greeting {
  encrypted: boolean;
  /** From a server that answers an `inquiry`. */
  introduces?: boolean;
  /** A client always sends `accepted`. */
  verdict: Verdict;
  /** From the client's last welcome, or 0. */
  route: number;
}

export function encodeGreeting({ encrypted, introduces, verdict, route }: Greeting): Buffer {
  const buffer = Buffer.alloc(GREETING_BYTES);
  buffer.write(MAGIC, 'latin1');
  buffer.writeUInt8((encrypted ? ENCRYPTED : 0) | (introduces ? INTRODUCES : 0), 8);
  buffer.writeUInt8(VERDICTS.indexOf(verdict), 9);
  buffer.writeUInt16LE(route, 10);
  return buffer;
}

/** Returns undefined while more bytes are needed. Nothing may follow until it is answered. */
export function decodeGreeting(buffer: Buffer): Greeting | undefined {
  if (buffer.length > GREETING_BYTES || !MAGIC.startsWith(buffer.toString('latin1', 0, MAGIC.length))) {
    throw new ProtocolError('it does not speak NetFS');
  }
  if (buffer.length < GREETING_BYTES) return undefined;
  return {
    encrypted: (buffer.readUInt8(8) & ENCRYPTED) !== 0,
    introduces: (buffer.readUInt8(8) & INTRODUCES) !== 0,
    verdict: VERDICTS[buffer.readUInt8(9)] ?? 'busy',
    route: buffer.readUInt16LE(10),
  };
}
