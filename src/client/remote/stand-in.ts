// What the folders above the session know of pins. While the server is away, and until it has what was done meanwhile,
// the pin store stands in for it: it gets the same requests and records of changes, and gives the same replies.
import type { Soon } from '../../platform/soon';
import type { Change, Outcome } from '../../protocol/changes';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import type { Attr } from '../../protocol/structs';
import type { Node } from '../cache/cache';

/** The outcome of a change, with the attributes that its positions refer to. */
export interface Result {
  outcome: Outcome;
  files: (Attr | undefined)[];
}

/** A change of a write-back journal. */
export interface Offered {
  number: number;
  /** The server may have made it. */
  isInDoubt: boolean;
  /** With its data. */
  change: () => Change;
}

export interface StandIn {
  /** The store answers for the pins now, and not the server. */
  readonly isInCharge: boolean;
  /** Changes and locks in the pins must wait a moment. */
  readonly isPaused: boolean;
  /** Whether the node is in a pin, whoever answers for it. */
  covers(node: Node): boolean;
  /** Whether the store answers for the node now. */
  holds(node: Node): boolean;
  /** As `holds`. Without the server, it also answers for the names on the way to a pin. */
  answers(name: OperationName, node: Node): boolean;
  answer<N extends OperationName>(name: N, node: Node, request: Request<N>): Soon<Reply<N>>;
  onClosed(handle: number): void;
  /** Makes a change that names its files by their identities, or throws its error. */
  make(change: Change, isInDoubt: boolean): Result;
  /** Makes those of a journal's changes that lie in a pin and find what they expect. The results go by number. */
  takeOver(journal: string, settled: number, changes: Iterable<Offered>): Map<number, Result>;
  /** The numbers that `takeOver` has ever returned for the journal. */
  takenFrom(journal: string): Set<number>;
  /** Follows changes in a pin that the server has made for this mount. `files` is from their reply. */
  mirror(made: { change: Change; outcome: Outcome }[], files: (Attr | undefined)[]): void;
}
