// One change, bound to the files that it names, in the steps that the executor takes it through.
import type { ChangeKind, ChangeOf, FileVersion, Outcome } from '../../protocol/changes';
import type { Time } from '../../protocol/codec';
import type { Scope } from '../disk/scope';
import type { Note } from '../ledger/note';
import type { BatchFiles } from './batch-files';
import type { Descriptions } from './descriptions';

/** How far an attempt got before its worker was killed, judged from the files. */
export type Progress = 'untouched' | 'partly done' | 'done' | 'unknown';

export interface Action {
  /** Throws if the files are not as the change expects. It changes nothing. */
  check?(): void;
  /** The state before the change. It goes into the `begun` note, for `progress` to compare with. */
  found?(): FileVersion;
  /** The system call. What this returns or throws is the outcome. After `partly done`, it does the rest. */
  perform(): void;
  progress(begun: Note): Progress;
  /** Replaces `perform` for a change that is already done: it finds the files that `finish` needs. */
  recall?(note: Note): void;
  /** Sets the times that the client has chosen, and says what the change has left. */
  finish(): Partial<Outcome>;
  /** The descriptor whose data the change writes, if any. Such a change can fail when partly done. */
  readonly writesTo?: number | undefined;
}

export interface Tools {
  readonly scope: Scope;
  readonly files: BatchFiles;
  readonly descriptions: Descriptions;
}

export type Actions<Kinds extends ChangeKind> = {
  [Kind in Kinds]: (tools: Tools, change: ChangeOf<Kind>) => Action;
};

/** Whether a file's time is early enough to stem from the noted change. A later time is another writer's. */
export const isPrompt = ({ volume }: Scope, { seconds, nanoseconds }: Time, { begunAtMs }: Note): boolean =>
  Number(seconds) * 1000 + nanoseconds / 1e6 < begunAtMs + volume.promptMs;
