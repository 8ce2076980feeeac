// One request from when it is made until it is answered, and what may be done with it when things go wrong.
import type { Ticket } from '../../protocol/claims';
import type { EncodedFrame, Frame } from '../../protocol/frame';

/** A session was lost before it answered a change, and may have made it or may yet. */
export interface Doubt {
  /** The one that the session had claimed. Empty if it had none. */
  ledger: string;
  wasCluster: boolean;
}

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
  /** It ends with its session, and this is told before anything is sent in the next. */
  onLost?: (doubt: Doubt | undefined) => void;
  /** It repeats a change that is in doubt, and fails with EIO unless this session has claimed the same ledger. */
  needsLedger?: string | undefined;
  /** When its caller began to wait, if that was earlier. */
  madeAt?: number;
  ticket?: Ticket | undefined;
}

export interface Call {
  code: number;
  frame: EncodedFrame;
  options: CallOptions;
  changesFiles: boolean;
  needsClaim: boolean;
  madeAt: number;
  sentAt: number;
  hasFailed: boolean;
  succeed(frame: Frame): void;
  fail(error: Error): void;
}

export const isStillWanted = (call: Call): boolean => !call.hasFailed || call.options.bookkeeping === true;

export const endsWithSession = ({ options }: Call): boolean =>
  options.bookkeeping === true || options.patient === true || options.onLost !== undefined;

/** Not a write that has been acknowledged, nor a change that the server may have made. */
export const losesNothingByFailing = ({ changesFiles, sentAt, options }: Call): boolean =>
  !changesFiles || (sentAt === 0 && !options.accepted && options.needsLedger === undefined);
