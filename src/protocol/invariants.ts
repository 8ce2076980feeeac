// What must always hold of a change on its way. Each is asserted where the code relies on it.

/** A fault in NetFS. It ends the call or the job, and is logged. */
export class BrokenInvariant extends Error {}

export type Invariant =
  // In the client
  /** Otherwise the overlay could not tell what the change does. */
  | 'a change returns early only if the cache shows that it will succeed'
  /** So one pass in order finds all that a refusal withholds. */
  | 'a change rests only on earlier ones that are unanswered'
  /** The server refuses a batch with a gap, since a change may rest on any before it. */
  | "a journal's changes leave in the order of their numbers"
  /** The other change would go by names that a refusal may yet take back. */
  | 'no other change leaves while a journalled one is on its way'
  /** So the overlay lifts only its lowest layer. */
  | 'changes are answered in the order in which they were made'
  /** The server may have used its slot in the ledger again. */
  | 'a change that has its outcome is not sent again'
  /** Otherwise its slot in the ledger would be given to two later changes. */
  | 'a change ends only once'
  /** compat/ has the older forms. */
  | 'a server is sent only what it knows'
  // On the server
  /** So the read-only switch, the claim and the ledger are each checked in one place. */
  | 'only the executor changes exported files'
  | 'a journal has a ledger'
  /** So a kill leaves at most one change in doubt. */
  | "a journal's change begins only after the one before it has ended";

export function invariant(holds: unknown, which: Invariant): asserts holds {
  if (!holds) throw new BrokenInvariant(`an invariant is broken: ${which}`);
}
