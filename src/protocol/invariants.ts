// What must always hold of a change on its way. Each is asserted where the code relies on it.

/** A fault in NetFS. It ends the call or the job, and is logged. */
export class BrokenInvariant extends Error {}

export type Invariant =
  // In the client
  /** The overlay needs the cached state to predict what the change does. */
  | 'a change returns early only if the cache shows that it will succeed'
  /** This lets one pass in order find all changes that a refusal withholds. */
  | 'a change rests only on earlier ones that are unanswered'
  /** The server refuses a batch with a gap, since a change may rest on any before it. */
  | "a journal's changes leave in the order of their numbers"
  /** A waiting change may use names that a refusal will undo. The server must then know to cancel it. */
  | 'no other change leaves while a journalled one is on its way, unless it follows the journal'
  /** The overlay can lift only its oldest layer. */
  | 'changes are answered in the order in which they were made'
  /** The server may have reused the change's slot in the ledger. */
  | 'a change that has its outcome is not sent again'
  /** Ending twice would give the change's slot in the ledger to two later changes. */
  | 'a change ends only once'
  /** With neither a handle nor a path, it would reach the export's root. */
  | 'a change that goes by a handle has one'
  /** compat/ translates a batch for an older server, which knows fewer kinds of change. */
  | 'a server is sent only what it knows'
  // On the server
  /** This keeps the checks of the read-only switch, the claim and the ledger in one place. */
  | 'only the executor changes exported files'
  | 'a journal has a ledger'
  /** This lets a kill leave at most one change in doubt. */
  | "a journal's change begins only after the one before it has ended";

export function invariant(holds: unknown, which: Invariant): asserts holds {
  if (!holds) throw new BrokenInvariant(`an invariant is broken: ${which}`);
}
