// The two halves of a job: it acts, and then looks at the result.
import { withErrnoName } from '../../platform/libc';
import { errorCodeOf } from '../../protocol/errors';
import { SeatLost } from '../cluster/seat';
import type { Outcome } from '../disk-messages';
import { Ledger, Superseded } from './ledger';
import { RootGone } from './root';
import type { Look, Scope } from './scope';
import { TASKS, type TaskName } from './tasks';

/** An error is kept for the look. */
export function act(scope: Scope, task: TaskName, input: unknown): Look<unknown> {
  try {
    const { claim } = scope.sessionFiles;
    scope.ledger = claim && Ledger.hold(scope, claim);
    return (TASKS[task] as (scope: Scope, input: unknown) => Look<unknown>)(scope, input);
  } catch (error) {
    return () => {
      throw error;
    };
  }
}

function codeOf(error: unknown): Outcome['error'] {
  if (error instanceof RootGone) return 'gone';
  if (error instanceof Superseded) return 'superseded';
  return error instanceof SeatLost ? 'seat lost' : errorCodeOf(withErrnoName(error));
}

export function outcomeOf(scope: Scope, look: Look<unknown>, startedAt: number): Outcome {
  try {
    return { value: look(), findings: scope.findings, tookMs: scope.clock.now() - startedAt };
  } catch (error) {
    const code = codeOf(error);
    const findings = (scope.findings = { watches: scope.findings.watches });
    return { error: code ?? 'EIO', fault: code ? undefined : String(error), findings, tookMs: 0 };
  }
}
