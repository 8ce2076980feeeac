// One change, bound to the files that it names, in the steps that the executor takes it through.
import type { ChangeKind, ChangeOf, FileVersion, Outcome } from '../../protocol/changes';
import type { Time } from '../../protocol/codec';
import type { Scope } from '../disk/scope';
import type { Note } from '../ledger/note';
import type { BatchFiles } from './batch-files';
import type { Descriptions } from './descriptions';

/** What the files show of an attempt that a kill has cut short. */
export type Progress = 'untouched' | 'partly done' | 'done' | 'unknown';

export interface Action {
  /** Throws if the files are not as the change expects. It changes nothing. */
  check?(): void;
  /** For the note before the change: whatever `progress` will have to compare with. */
  found?(): FileVersion;
  /** The system call. What this returns or throws is the outcome. After `partly done`, it does the rest. */
  perform(): void;
  progress(begun: Note): Progress;
  /** In place of `perform`, for a change that is done already. It finds the result again. */
  recall?(note: Note): void;
  /** Sets the times that the client has chosen, and says what the change has left. */
  finish(): Partial<Outcome>;
  /** Set if it changes this file's data, and so can fail when it is partly done. */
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

/** Whether a file's time can stem from the change in the note. Anything later is somebody else's doing. */
export const isPrompt = ({ volume }: Scope, { seconds, nanoseconds }: Time, { begunAtMs }: Note): boolean =>
  Number(seconds) * 1000 + nanoseconds / 1e6 < begunAtMs + volume.promptMs;
