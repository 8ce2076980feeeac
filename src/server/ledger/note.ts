// What a ledger says of one change, and what the two kinds of ledger differ in.
import type { FileVersion, Outcome } from '../../protocol/changes';
import type { StateFiles } from '../disk/settings';

export interface Note {
  /** The change's number, or 0 in a slot that has no note. */
  number: number;
  /** `begun`: it has passed its checks, and may be done, half done or not done at all. */
  status: 'begun' | Outcome['status'];
  error: number;
  /** The file as the change left it. In a `begun` note, the state before the change: see `Action.found`. */
  file: FileVersion;
  begunAtMs: number;
  /** In a journal: the change whose refusal has halted it, or 0. */
  haltedAt: number;
}

export interface LedgerFormat {
  directory: Extract<keyof StateFiles, `${string}LedgersFd`>;
  firstLine: string;
  slots: number;
  /** How many ledgers of this kind a server keeps. */
  limit: number;
  encode(note: Note): Buffer;
  /** `slot` is the note's index in the ledger. May throw if the bytes are damaged. */
  decode(bytes: Buffer, slot: number): Note;
}
