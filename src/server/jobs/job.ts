// The two halves of a job: it acts, and then looks at the result.
import { withErrnoName } from '../../platform/libc';
import { errorCodeOf } from '../../protocol/errors';
import type { Look, Scope } from '../disk/scope';
import { Withdrawal } from '../disk/withdrawal';
import type { JobReport } from './messages';
import { TASKS, type TaskName } from './tasks';

/** An error is kept for the look. */
export function act(scope: Scope, task: TaskName, input: unknown): Look<unknown> {
  try {
    return (TASKS[task] as (scope: Scope, input: unknown) => Look<unknown>)(scope, input);
  } catch (error) {
    return () => {
      throw error;
    };
  }
}

export function reportOf(scope: Scope, look: Look<unknown>, tookMs: number): JobReport {
  try {
    return { value: look(), findings: scope.findings, tookMs };
  } catch (error) {
    const code = error instanceof Withdrawal ? error.reason : errorCodeOf(withErrnoName(error));
    const findings = (scope.findings = { watches: scope.findings.watches, kept: [] });
    return { error: code ?? 'EIO', fault: code ? undefined : String(error), findings, tookMs };
  }
}
