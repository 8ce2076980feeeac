// The two halves of a job: it acts, and then reads its result.
import { withErrnoName } from '../../platform/libc';
import { errorCodeOf } from '../../protocol/errors';
import type { ReadResult, Scope } from '../disk/scope';
import { JobAborted } from '../disk/job-aborted';
import type { JobReport } from './messages';
import { TASKS, type TaskName } from './tasks';

/** An error is not thrown here, but when the result is read. */
export function act(scope: Scope, task: TaskName, input: unknown): ReadResult<unknown> {
  try {
    return (TASKS[task] as (scope: Scope, input: unknown) => ReadResult<unknown>)(scope, input);
  } catch (error) {
    return () => {
      throw error;
    };
  }
}

export function reportOf(scope: Scope, readResult: ReadResult<unknown>, tookMs: number): JobReport {
  try {
    return { value: readResult(), findings: scope.findings, tookMs };
  } catch (error) {
    const code = error instanceof JobAborted ? error.reason : errorCodeOf(withErrnoName(error));
    const findings = (scope.findings = { watches: scope.findings.watches, kept: [] });
    return { error: code ?? 'EIO', fault: code ? undefined : String(error), findings, tookMs };
  }
}
