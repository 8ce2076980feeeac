import assert from 'node:assert/strict';

/** Gives `{ value }`, or `{ error }` if `read` throws its own kind of error. Any other is a fault. */
export function valueOrError(ErrorKind, read) {
  try {
    return { value: read() };
  } catch (error) {
    if (!(error instanceof ErrorKind)) throw error;
    return { error };
  }
}

/** Damage that never gets past a reader's first check would test little. */
export function assertMet(outcomes, ...expected) {
  for (const outcome of expected)
    assert.ok(outcomes[outcome] > 0, `no input was ${outcome}: ${JSON.stringify(outcomes)}`);
}
