// Makes a change safe to resend in a new session. A mount claims its ledger in each session, which fences off earlier
// sessions. Each change that must not happen twice has a number (or ticket), which the server notes in that ledger.
import { randomBytes } from 'node:crypto';
import type { Batch } from './changes';
import { Reader, type Value, Writer, bool, count, struct, u16 } from './codec';
import { FsError } from './errors';
import { type EncodedFrame, HEADER_BYTES, RequestFlag } from './frame';
import { LIMITS } from './limits';
import { type Effect, type OperationName, type Request, operationNamed } from './operations';
import { OpenFlag } from './structs';

export const LEDGER_ID_BYTES = 16;
export const CLIENT_ID_BYTES = 8;

/** The id of a ledger or journal starts with its client's, so that `forgetClient` finds them all. */
export const newIdOf = (client: string): string =>
  client + randomBytes(LEDGER_ID_BYTES - CLIENT_ID_BYTES).toString('latin1');

export const ticket = struct({
  /** The change's slot in the ledger. No two unanswered changes share one. */
  slot: u16,
  number: count,
  /** The change is in doubt: an earlier session may have made it. */
  isRepeat: bool,
});
export type Ticket = Value<typeof ticket>;

/** The number of a change in a mount's ledger says which slot it has. */
export function numberOfTicket({ slot, number }: Ticket): number {
  const whole = number * LIMITS.mountSlots + slot;
  if (slot >= LIMITS.mountSlots || !Number.isSafeInteger(whole)) throw new FsError('EINVAL');
  return whole;
}

export const ticketOfNumber = (number: number, isRepeat: boolean): Ticket => ({
  slot: number % LIMITS.mountSlots,
  number: Math.floor(number / LIMITS.mountSlots),
  isRepeat,
});

export function batchNeedsClaim({ entries }: Batch): boolean {
  const change = entries.length === 1 ? entries[0]?.change : undefined;
  return change?.kind !== 'open' || (change.flags & OpenFlag.truncate) !== 0;
}

/** Whether the request could undo a later one if it came late. A mere open for writing could not. */
export function needsClaim(name: OperationName, request: object, effect: Effect): boolean {
  if (name === 'change') return batchNeedsClaim(request as Batch);
  if (name === 'open') return ((request as { flags: number }).flags & OpenFlag.truncate) !== 0;
  return effect !== 'none' && name !== 'claim' && name !== 'keep';
}

const writer = new Writer();

/** A copy of the request, with the ticket in front of its body. */
export function withTicket({ head, tail, length }: EncodedFrame, given: Ticket): EncodedFrame {
  writer.offset = 0;
  ticket.write(writer, given);
  const written = writer.buffer.subarray(0, writer.offset);
  const longer = Buffer.concat([head.subarray(0, HEADER_BYTES), written, head.subarray(HEADER_BYTES)]);
  longer.writeUInt32LE(length + written.length, 0);
  longer.writeUInt16LE(head.readUInt16LE(6) | RequestFlag.ticketed, 6);
  return { head: longer, tail, length: length + written.length };
}

export function decodeRequest<N extends OperationName>(
  name: N,
  status: number,
  body: Buffer,
): { request: Request<N>; ticket: Ticket | undefined } {
  const reader = new Reader(body);
  const given = status & RequestFlag.ticketed ? ticket.read(reader) : undefined;
  return { request: operationNamed(name).request.read(reader), ticket: given };
}
