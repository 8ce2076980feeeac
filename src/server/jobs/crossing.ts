// Bytes on their way between the main thread and a disk thread. A short string crosses faster than any buffer.
import { type LentBytes, borrow, lend } from '../../platform/libc';
import type { EncodedFrame } from '../../protocol/frame';

const SHORT_BYTES = 2048;

export type CrossingRequest = string | LentBytes;
export type CrossingReply = string | Uint8Array;

/** The caller keeps `body` alive until the job has ended. */
export const sendRequest = (body: Buffer): CrossingRequest =>
  body.length <= SHORT_BYTES ? body.toString('latin1') : lend(body);

export const receiveRequest = (body: CrossingRequest): Buffer =>
  typeof body === 'string' ? Buffer.from(body, 'latin1') : borrow(body);

export function sendReply({ head, tail, length }: EncodedFrame): CrossingReply {
  if (length <= SHORT_BYTES) return head.toString('latin1') + (tail?.toString('latin1') ?? '');
  // A buffer of the exact size, since posting a slice would copy the whole buffer behind it.
  const bytes = Buffer.allocUnsafeSlow(length);
  bytes.set(head);
  if (tail) bytes.set(tail, head.length);
  return bytes;
}

export function receiveReply(reply: CrossingReply): EncodedFrame {
  const head =
    typeof reply === 'string'
      ? Buffer.from(reply, 'latin1')
      : Buffer.from(reply.buffer, reply.byteOffset, reply.length);
  return { head, tail: undefined, length: head.length };
}
