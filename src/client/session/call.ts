// One request from when it is made until it is answered, and what may be done with it when things go wrong.
import type { Ticket } from '../../protocol/claims';
import type { EncodedFrame, Frame } from '../../protocol/frame';
import type { Missing } from '../../protocol/messages';
import type { Leaves } from '../../transport/send-queue';

/** Describes a change in doubt: its session ended without answering it, and may have made it or may yet. */
export interface Doubt {
  /** The ledger that the session had claimed. Empty if it had none. */
  ledger: string;
  wasCluster: boolean;
}

export interface CallOptions {
  /** The call keeps handles or locks in sync: it stays queued after a timeout, and ends with its session. */
  bookkeeping?: boolean;
  /** The call never times out, and ends with its session. */
  patient?: boolean;
  /** The call holds the only copy of acknowledged data, so it waits for up to `timeout` even if the link has given up. */
  accepted?: boolean;
  /** Offline the cache may answer instead, so the call fails with `WentOffline` if it is waiting at that moment. */
  yieldsToCache?: boolean;
  /** Asked as the link goes offline. If true, the pins have taken the call over, and it fails with `WentOffline`. */
  isWithdrawn?: (() => boolean) | undefined;
  leaves?: Leaves;
  /** No program has been told that the call is done, so on a slow disk requests for other files may overtake it. */
  independent?: boolean;
  /** No program waits for it, now or soon. */
  background?: boolean;
  /** The server cancels the call unless it has done all the journalled changes that were sent before. */
  followsJournal?: boolean;
  /** Makes the call end with its session. It runs before anything is sent in the next session. */
  onLost?: (doubt: Doubt | undefined) => void;
  /** The call retries a change in doubt, and fails with EIO unless this session has claimed the same ledger. */
  needsLedger?: string | undefined;
  /** When the caller began to wait, if that was before this call. */
  madeAt?: number;
  ticket?: Ticket | undefined;
  /** For a sketch: gives the data that the server has not found. It is not called once the call has failed. */
  onMissing?: (missing: Missing) => Buffer;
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

/** False for an acknowledged write, and for a change that the server may have made. */
export const losesNothingByFailing = ({ changesFiles, sentAt, options }: Call): boolean =>
  !changesFiles || (sentAt === 0 && !options.accepted && options.needsLedger === undefined);
