// What a worker's main thread and its disk threads say to each other.
import type { ErrorCode } from '../../protocol/errors';
import type { Findings, SessionFiles } from '../disk/scope';
import type { JobAborted } from '../disk/job-aborted';
import type { TaskName } from './tasks';

/**
 * The thread's progress, in memory that both share. Jobs are numbered from 1 in each turn: it is
 * 2n - 1 while job n runs, and 2n once its answer is certain. The main thread ends a turn with REVOKED.
 */
export type Progress = BigInt64Array;
export const REVOKED = -1n;

export interface JobOrder {
  task: TaskName;
  input: unknown;
  sessionFiles: SessionFiles | undefined;
}

export type ToDisk =
  | ({ type: 'job'; number: number } & JobOrder)
  /** Do the job's first half without having the turn, and then answer `free`. */
  | ({ type: 'aside' } & JobOrder)
  /** Read the result again, for the job that was overtaken. */
  | { type: 'again'; number: number }
  /** Answered with `free`, once the thread is no longer stuck. */
  | { type: 'ping' };

export interface JobReport {
  value?: unknown;
  error?: ErrorCode | JobAborted['reason'];
  /** For the log, if the error is a fault in NetFS. */
  fault?: string;
  /** Logged whether or not the job has failed. */
  warnings?: string[];
  findings: Findings;
  /** How long the job's first half took. */
  tookMs: number;
}

export type FromDisk = { type: 'report'; report: JobReport } | { type: 'free' };
