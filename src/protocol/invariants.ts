// What must always hold of a change on its way. docs/architecture.md says why each does.

/** A fault in NetFS. It ends the call or the job, and is logged. */
export class BrokenInvariant extends Error {}

export type Invariant =
  | 'a change returns early only if the cache shows that it will succeed'
  | 'changes are answered in the order in which they were made'
  | 'a change that has its outcome is not sent again'
  | 'a server is sent only what it knows'
  | 'only the executor changes exported files'
  | 'a journal has a ledger';

export function invariant(holds: unknown, which: Invariant): asserts holds {
  if (!holds) throw new BrokenInvariant(`an invariant is broken: ${which}`);
}
