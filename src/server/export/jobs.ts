// How the parts of a worker's main thread have something done on a disk thread.
import { FsError, errorCodeOf } from '../../protocol/errors';
import type { SessionFiles } from '../disk/scope';
import type { JobReport } from '../jobs/messages';
import type { TaskInput, TaskName, TaskOutput } from '../jobs/tasks';

/** Whom a job is for, and what it may get stuck on. */
export interface Requester {
  asker: object;
  disk: number;
  /** A `bulk` job is a change that is known to take long. */
  kind: 'query' | 'change' | 'bulk';
}

export interface Result<T> extends JobReport {
  value?: T;
  /** Other jobs overtook this one. */
  passed: boolean;
  /** The job was overtaken twice, so it may show an older state than earlier results did. */
  late: boolean;
}

export type Success<T> = Result<T> & { value: T };

/** Throws the job's error, if it had one. */
export function successOf<T>(result: Result<T>): Success<T> {
  const { error } = result;
  if (error) throw new FsError(errorCodeOf({ code: error }) ?? 'EIO');
  return result as Success<T>;
}

export interface Jobs {
  /** Never rejects. A reply or notice stays in order if it is sent before the caller next waits for I/O. */
  run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    requester: Requester,
    sessionFiles?: SessionFiles,
  ): Promise<Result<TaskOutput<T>>>;
  afterEarlierJobs(): Promise<unknown>;
}
