// The two halves of a job: it acts, and then looks at the result.
import { withErrnoName } from '../../platform/libc';
import { errorCodeOf } from '../../protocol/errors';
import type { Outcome } from '../disk-messages';
import { RootGone } from './root';
import type { Look, Scope } from './scope';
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

export function outcomeOf(scope: Scope, look: Look<unknown>, startedAt: number): Outcome {
  try {
    return { value: look(), findings: scope.findings, tookMs: scope.clock.now() - startedAt };
  } catch (error) {
    const code = error instanceof RootGone ? 'gone' : errorCodeOf(withErrnoName(error));
    const findings = (scope.findings = { watches: scope.findings.watches });
    return { error: code ?? 'EIO', fault: code ? undefined : String(error), findings, tookMs: 0 };
  }
}
