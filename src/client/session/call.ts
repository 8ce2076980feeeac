// One request from when it is made until it is answered, and what may be done with it when things go wrong.
import type { Ticket } from '../../protocol/claims';
import { FsError, errorOfStatus } from '../../protocol/errors';
import type { EncodedFrame, Frame } from '../../protocol/frame';
import type { Effect } from '../../protocol/operations';
import { isStale } from '../errors';

export interface CallOptions {
  /** It keeps handles and locks in step: it stays queued after a timeout, and ends with its session. */
  bookkeeping?: boolean;
  /** It never times out, and ends with its session. */
  patient?: boolean;
  /** Its data is nowhere else, so it waits for up to `timeout` even while the mount is offline. */
  accepted?: boolean;
  /** No program waits for it yet. */
  canWait?: boolean;
  /** No program has been told that it is done, so a slow disk need not hold up other files for it. */
  independent?: boolean;
}

export interface Call {
  code: number;
  frame: EncodedFrame;
  options: CallOptions;
  effect: Effect;
  needsClaim: boolean;
  ticket: Ticket | undefined;
  /** A session that was lost may have done it, or may yet. */
  isInDoubt: boolean;
  madeAt: number;
  sentAt: number;
  hasFailed: boolean;
  succeed(frame: Frame): void;
  fail(error: Error): void;
}

/** A stale path would be taken to mean that nothing was done, and the change would be sent once more. */
export function errorOf({ isInDoubt, effect }: Call, status: number): FsError {
  const error = errorOfStatus(status);
  return isInDoubt && effect === 'once' && isStale(error) ? new FsError('EIO') : error;
}

export const isStillWanted = (call: Call): boolean => !call.hasFailed || call.options.bookkeeping === true;

/** Not a write that has been acknowledged, nor a change that the server may have made. */
export const losesNothingByFailing = ({ effect, sentAt, options }: Call): boolean =>
  effect === 'none' || (sentAt === 0 && !options.accepted);
