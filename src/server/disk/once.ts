// Makes a change with a ticket happen once, though its server is killed and the client sends it again. The ledger
// says whether it was begun and whether it ended. In between the files decide, and if they cannot, it fails.
import { withErrnoName } from '../../platform/libc';
import type { Ticket } from '../../protocol/claims';
import type { Time } from '../../protocol/codec';
import { FsError, errorCodeOf } from '../../protocol/errors';
import type { Identity } from '../../protocol/identity';
import { markForHealing } from '../cluster/healing';
import type { Note } from './ledger';
import type { Scope } from './scope';

/** What a file's times show as later than this after a change was begun, somebody else has done. */
const PROMPT_MS = { alone: 250, inCluster: 1000 };

export const NOTHING: Identity = { ino: 0n, generation: 0 };
const NO_FACTS = { file: NOTHING, size: 0, dirChangedAt: { seconds: 0n, nanoseconds: 0 } };

export interface Settleable<T> {
  /** It must work on a full disk. */
  makesRoom?: boolean;
  /** It can fail when it is partly done. */
  isGradual?: boolean;
  /** Those whose names it changes. */
  directories?: number[];
  /** Facts from before the change, by which `progress` can judge. */
  before(): Partial<typeof NO_FACTS>;
  act(): T;
  /** After `act`, if `recall` needs to know. */
  made?(): Identity;
  /** For a change that was begun and did not end. */
  progress(begun: Note): 'not done' | 'done' | 'unknown';
  /** The result of a change that an earlier session has made. Undefined if that is no longer to be had. */
  recall(note: Note): T | undefined;
}

export const isPrompt = (
  { isInCluster }: Scope,
  { seconds, nanoseconds }: Time,
  { begunAtMs }: Note,
): boolean =>
  Number(seconds) * 1000 + nanoseconds / 1e6 <
  begunAtMs + (isInCluster ? PROMPT_MS.inCluster : PROMPT_MS.alone);

/** Undefined if the change has yet to be made. */
function settle<T>(scope: Scope, note: Note, change: Settleable<T>): { result: T } | undefined {
  const progress = note.hasEnded ? 'done' : change.progress(note);
  if (progress === 'not done') return undefined;
  if (progress === 'done' && !note.hasEnded && scope.isInCluster) change.directories?.forEach(markForHealing);
  const result = progress === 'done' ? change.recall(note) : undefined;
  if (result === undefined) throw new FsError('EIO');
  scope.findings.isRecalled = true;
  return { result };
}

export function once<T>(scope: Scope, ticket: Ticket | undefined, change: Settleable<T>): T {
  const { ledger } = scope;
  if (ticket?.isRepeat && !ledger) throw new FsError('EIO');
  if (!ticket || !ledger) return change.act();
  const { slot, number } = ticket;
  const earlier = ticket.isRepeat ? ledger.noteAt(slot) : undefined;
  const settled = earlier?.number === number ? settle(scope, earlier, change) : undefined;
  if (settled) return settled.result;

  const begun = { ...NO_FACTS, ...change.before(), number, hasEnded: false, begunAtMs: scope.clock.wallMs() };
  if (!ledger.begin(slot, begun, change.makesRoom === true)) return change.act();
  let result;
  try {
    result = change.act();
  } catch (error) {
    // After any other error, nothing has changed.
    if (!change.isGradual && errorCodeOf(withErrnoName(error)) !== 'EIO')
      ledger.end(slot, { ...begun, number: 0 });
    throw error;
  }
  ledger.end(slot, { ...begun, hasEnded: true, file: change.made?.() ?? begun.file });
  return result;
}
