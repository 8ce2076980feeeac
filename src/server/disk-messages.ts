// What a worker's main thread and its disk threads say to each other.
import type { ErrorCode } from '../protocol/errors';
import type { Seat } from './cluster/seat';
import type { Findings, SessionFiles } from './disk/scope';
import type { TaskName } from './disk/tasks';
import type { Landmark, Route } from './location/landmark';

/**
 * The thread's progress, in memory that both share. Jobs are numbered from 1 in each turn: it is
 * 2n - 1 while job n runs, and 2n once its answer is certain. The main thread ends a turn with REVOKED.
 */
export type Progress = BigInt64Array;
export const REVOKED = -1n;

/** What outlasts a worker. In a cluster it is on the shared file system. */
export interface StateFiles {
  /** The directory for the receipts of write-back, if there is one. */
  receiptsFd?: number | undefined;
  ledgersFd?: number | undefined;
  /** The directory for the numbers of the disks below the export. Only for a lone server. */
  disksFd?: number | undefined;
  /** Only in a cluster. */
  seat?: Seat | undefined;
}

export interface DiskSettings extends StateFiles {
  route: Route;
  landmark: Landmark;
  inotifyFd: number | undefined;
  isInCluster: boolean;
}

export type ToDisk =
  | { type: 'job'; number: number; task: TaskName; input: unknown; sessionFiles: SessionFiles | undefined }
  /** Look again for the job that was passed. */
  | { type: 'again'; number: number }
  /** Answered with `free`, once the thread is no longer stuck. */
  | { type: 'ping' };

export interface Outcome {
  value?: unknown;
  /** `gone`: the root is no longer at its path, and nothing was done. The others: `Superseded` and `SeatLost`. */
  error?: ErrorCode | 'gone' | 'superseded' | 'seat lost';
  /** For the log, if the error is a fault in NetFS. */
  fault?: string;
  /** For the log too, whatever became of the job. */
  warnings?: string[];
  findings: Findings;
  tookMs: number;
}

export type FromDisk = { type: 'outcome'; outcome: Outcome } | { type: 'free' };
