// This folder owns every change to the exported files. A batch is one job on a disk thread, and each of its changes
// goes the same way: check, note that it has begun, act, note the outcome. All are described at the end.
//
// The trade-off: a change that must not happen twice costs two small writes to a ledger. In return at most one
// change is in doubt after a kill, and the files nearly always show how far that one got.
import { invariant } from '../../protocol/invariants';
import { withErrnoName } from '../../platform/libc';
import { setWholeFileLock } from '../../platform/locks';
import {
  type Batch,
  type BatchEntry,
  type Change,
  type ChangeKind,
  NO_FILE,
  type Outcome,
  WITHHELD,
  bindTo,
  expectationsOf,
  filesOf,
  haltsJournal,
  placesOf,
  refsOf,
} from '../../protocol/changes';
import { type ErrorCode, FsError, errorCodeOf, errorOfStatus, statusOf } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import type { ReadResult, Scope } from '../disk/scope';
import { JobAborted } from '../disk/job-aborted';
import { MOUNT_LEDGER_DAMAGE, checkClaim, goOnWithout, holdClaim, isFenced } from '../ledger/claims';
import { clearDamagedSlots, takeJournalLedger } from '../ledger/journal-ledgers';
import type { Ledger } from '../ledger/ledger';
import type { Note } from '../ledger/note';
import type { Action, Actions, Tools } from './action';
import { attributes } from './attributes';
import { BatchFiles, StalePath } from './batch-files';
import { Descriptions } from './descriptions';
import { making } from './making';
import { removing } from './removing';
import { writing } from './writing';

const ACTIONS: Actions<Exclude<ChangeKind, 'skip'>> = { ...making, ...removing, ...writing, ...attributes };
/** A longer batch checks its claim again: it may have stalled until its server lost its locks. */
const CHECK_CLAIM_EVERY_MS = 250;

/** The change has no outcome yet. The batch ends before it, and the client sends it again. */
class Postponed extends FsError {}

const codeOf = (error: unknown): ErrorCode => errorCodeOf(withErrnoName(error)) ?? 'EIO';

const refusal = (code: ErrorCode): Outcome => ({ ...WITHHELD, status: 'refused', error: statusOf(code) });

const statesExpectations = (change: Change): boolean =>
  [...filesOf(change), ...placesOf(change)].some(({ expects }) => expects);

class Executor implements Tools {
  readonly files: BatchFiles;
  readonly descriptions: Descriptions;
  readonly outcomes: Outcome[] = [];
  private readonly isJournal: boolean;
  /** By number: the final notes that this batch has written or read. */
  private readonly ended = new Map<number, Note>();
  /** By descriptor: the indexes of the outcomes whose data still needs `Volume.publish`. */
  private readonly unpublished = new Map<number, number[]>();

  /** `claimed` is the mount's ledger. Notes go to `ledger`: the journal's if there is one, else `claimed`. */
  constructor(
    readonly scope: Scope,
    private readonly batch: Batch,
    private ledger: Ledger | undefined,
    private readonly claimed: Ledger | undefined,
  ) {
    this.isJournal = batch.journal !== '';
    this.files = new BatchFiles(scope, this.isJournal);
    this.descriptions = new Descriptions(scope);
  }

  run(): void {
    const { scope, outcomes, claimed } = this;
    const { claim } = scope.sessionFiles;
    let checkedAt = scope.clock.now();
    for (const entry of this.batch.entries) {
      if (claim && claimed && scope.clock.now() - checkedAt > CHECK_CLAIM_EVERY_MS) {
        checkClaim(scope, claim, claimed);
        checkedAt = scope.clock.now();
      }
      try {
        outcomes.push(
          this.isJournal && entry.number !== 0 ? this.inJournalOrder(entry) : this.onDemand(entry),
        );
      } catch (error) {
        // The client must still hear of the changes that were made.
        if (error instanceof Postponed && outcomes.length > 0) break;
        throw error;
      }
    }
    this.publish();
  }

  /** Runs a waiting change, or one that needs no note. Only a retry reads the ledger first. */
  private onDemand(entry: BatchEntry): Outcome {
    const { number } = entry;
    if (number === 0 || !this.batch.isRepeat) return this.attempt(entry, undefined);
    const earlier = this.ledger?.read(number);
    if (!earlier) this.ledger?.reportDamage(MOUNT_LEDGER_DAMAGE);
    // If the ledger is missing or the slot is damaged, nobody can tell whether the change was made.
    return earlier ? this.attempt(entry, earlier.number === number ? earlier : undefined) : refusal('EIO');
  }

  /** Runs a journalled change. These run in number order, and a retry gets the recorded outcome, even a refusal. */
  private inJournalOrder(entry: BatchEntry): Outcome {
    const { number } = entry;
    const { ledger } = this;
    const { settled } = this.batch;
    invariant(ledger, 'a journal has a ledger');
    const before = number - 1 <= settled ? { haltedAt: 0 } : this.endedNote(number - 1);
    if (!before) throw new Postponed('EAGAIN');
    const earlier = ledger.read(number);
    // A later change has reused the slot, so this batch is from a client that has since been replaced.
    if (earlier && earlier.number > number) return { ...WITHHELD, isRepeat: true };
    if (earlier?.number === number && earlier.status !== 'begun') {
      this.ended.set(number, earlier);
      return {
        ...WITHHELD,
        status: earlier.status,
        error: earlier.error,
        left: earlier.file,
        isRepeat: true,
      };
    }
    // A halt ends once the client has settled it, since the client then withholds its backlog itself.
    let haltedAt = before.haltedAt > settled ? before.haltedAt : 0;
    let outcome = earlier ? WITHHELD : refusal('EIO');
    if (!earlier)
      ledger.reportDamage(
        'a file of receipts is damaged, so its changes under way are refused, and their client rescues them',
      );
    else if (haltedAt === 0) outcome = this.attempt(entry, earlier.number === number ? earlier : undefined);
    if (outcome.status === 'refused' && haltsJournal(errorOfStatus(outcome.error).code)) haltedAt = number;
    const { status, error, left: file } = outcome;
    const note = { number, status, error, file, begunAtMs: 0, haltedAt };
    this.note(note);
    this.ended.set(number, note);
    if (!earlier) clearDamagedSlots(ledger);
    return outcome;
  }

  /** Makes the change, or completes it if `earlier`, the note of a previous attempt, shows that it had begun. */
  private attempt({ number, change }: BatchEntry, earlier: Note | undefined): Outcome {
    let begun = earlier;
    let action: Action | undefined;
    let isMade = false;
    try {
      if (change.kind === 'skip' || !this.bindToEarlierChanges(change)) return WITHHELD;
      action = this.actionFor(change);
      const progress = !earlier ? 'untouched' : earlier.status === 'done' ? 'done' : action.progress(earlier);
      // Retrying is safe only for a change with expectations, whose check keeps it from overwriting anything.
      if (progress === 'unknown' && !statesExpectations(change)) throw new FsError('EIO');
      if (earlier && progress === 'done') {
        isMade = true;
        this.recall(change, action, earlier);
      } else {
        if (progress !== 'partly done') begun = this.begin(number, change, action);
        action.perform();
        this.onWritten(number, action);
      }
    } catch (error) {
      return this.onFailure(error, action, isMade ? undefined : begun);
    }
    const outcome: Outcome = { ...WITHHELD, status: 'done', isRepeat: earlier !== undefined };
    try {
      Object.assign(outcome, action.finish());
    } catch {
      this.scope.findings.isDoubtful = true;
    }
    if (begun && !this.isJournal) this.note({ ...begun, status: 'done', file: outcome.left });
    return outcome;
  }

  private actionFor(change: Exclude<Change, { kind: 'skip' }>): Action {
    const { volume } = this.scope;
    for (const { path } of refsOf(change)) volume.checkPath(path);
    for (const { name } of placesOf(change)) volume.checkPath(name);
    return (ACTIONS[change.kind] as (tools: Tools, change: Change) => Action)(this, change);
  }

  /** Fills in each reference to an earlier change with the file that it left. False if it left none. */
  private bindToEarlierChanges(change: Change): boolean {
    for (const ref of expectationsOf(change)) {
      if (ref.after === 0) continue;
      const left = this.isJournal ? this.endedNote(ref.after)?.file : undefined;
      if (!left || left.ino === 0n) return false;
      bindTo(ref, left);
    }
    return true;
  }

  private begin(number: number, change: Change, action: Action): Note | undefined {
    action.check?.();
    if (number === 0 || !this.ledger) return undefined;
    invariant(
      !this.isJournal || number - 1 <= this.batch.settled || this.endedNote(number - 1),
      "a journal's change begins only after the one before it has ended",
    );
    const [file, begunAtMs] = [action.found?.() ?? NO_FILE, this.scope.clock.wallMs()];
    const begun: Note = { number, status: 'begun', error: 0, file, begunAtMs, haltedAt: 0 };
    this.note(begun, change.kind === 'unlink' || change.kind === 'rmdir');
    return begun;
  }

  private recall(change: Change, action: Action, earlier: Note): void {
    if (earlier.status === 'begun')
      for (const place of placesOf(change)) this.scope.volume.heal(this.files.directory(place).fd);
    action.recall?.(earlier);
    // Others may have changed the file since, and the notices of that went to the lost session.
    if (!this.isJournal) this.scope.findings.isDoubtful = true;
  }

  private onFailure(error: unknown, action: Action | undefined, begun: Note | undefined): Outcome {
    if (error instanceof JobAborted || error instanceof Postponed) throw error;
    const code = codeOf(error);
    if (errorCodeOf(withErrnoName(error)) === undefined)
      this.scope.warn(`a change failed unexpectedly: ${String(error)}`);
    if (this.isJournal) {
      const mayBeMended = error instanceof StalePath && this.batch.mendsPaths;
      if (code === 'EAGAIN' || mayBeMended) throw new Postponed(code);
    } else if (begun?.status === 'begun' && code !== 'EIO' && action && action.writesTo === undefined) {
      // The call changed nothing. Clear the `begun` note, or a retry could take another's change for its own.
      this.note({ ...begun, status: 'refused' });
    }
    return refusal(code);
  }

  /** A numbered change publishes its data before its final note. Other writes are published at the batch's end. */
  private onWritten(number: number, { writesTo: fd }: Action): void {
    if (fd === undefined) return;
    if (number !== 0) return this.scope.volume.publish(fd);
    this.unpublished.set(fd, [...(this.unpublished.get(fd) ?? []), this.outcomes.length]);
  }

  private publish(): void {
    for (const [fd, positions] of this.unpublished) {
      try {
        this.scope.volume.publish(fd);
      } catch (error) {
        for (const position of positions) this.outcomes[position] = refusal(codeOf(error));
      }
    }
  }

  private endedNote(number: number): Note | undefined {
    const note = this.ended.get(number) ?? this.ledger?.read(number);
    return note?.number === number && note.status !== 'begun' ? note : undefined;
  }

  /** Writes a note. If that fails, a journalled change is postponed, and a waiting one goes on where it can. */
  private note(note: Note, makesRoom = false): void {
    const { ledger, scope } = this;
    const isBegun = note.status === 'begun';
    try {
      ledger?.write(note);
      if (ledger && isBegun) scope.volume.publish(ledger.fd);
    } catch (error) {
      if (this.isJournal) throw new Postponed(codeOf(error));
      // A lost final note is harmless: a retry judges from the files how far the change got.
      if (!isBegun) return;
      if (ledger) goOnWithout(scope, ledger, error, makesRoom);
      this.ledger = undefined;
    }
  }
}

function checkNumbers({ journal, settled, entries }: Batch): void {
  const isInRange = ({ number }: BatchEntry): boolean => number - settled < LIMITS.journalSlots;
  if (entries.length > LIMITS.changesPerBatch || (journal !== '' && !entries.every(isInRange)))
    throw new FsError('EINVAL');
}

/** Runs a batch. Short of `JobAborted`, it throws only if nothing was changed, or a lone waiting change failed. */
export function execute(scope: Scope, batch: Batch): ReadResult<Reply<'change'>> {
  const { journal, entries } = batch;
  const { claim } = scope.sessionFiles;
  checkNumbers(batch);
  // Open the root first, so that a missing export aborts the job before any change is made.
  if (entries.some(({ change }) => refsOf(change).some(({ handle }) => !scope.hasHandle(handle))))
    scope.openRoot();
  const claimed = claim && isFenced(scope, batch) ? holdClaim(scope, claim) : undefined;
  const checkIsRemembered = (): void => {
    // After `forgetClient`, a delayed batch must not get a fresh ledger, where its changes would look new.
    if (entries.length > 0 && claim && !holdClaim(scope, claim)) throw new JobAborted('superseded');
  };
  const ledger = journal === '' ? claimed : takeJournalLedger(scope, journal, checkIsRemembered);
  const executor = new Executor(scope, batch, ledger, claimed);
  try {
    executor.run();
  } finally {
    // Unlock now, since the journal's next job may start before this one's descriptors are closed.
    if (ledger && journal !== '') setWholeFileLock(ledger.fd, 'unlock');
  }
  const { outcomes, files, descriptions } = executor;
  const refused = outcomes.find(({ status }) => status === 'refused');
  if (refused && journal === '' && entries.length === 1) throw errorOfStatus(refused.error);
  if (refused) scope.volume.confirm();
  const isAllDone = outcomes.length === entries.length && outcomes.every(({ status }) => status === 'done');
  return () => {
    for (const kept of files.opened) scope.keep(kept);
    scope.findings.isAllDone = isAllDone;
    // Notices about a new directory may have overtaken this reply, and the client will have ignored them.
    if (scope.wasPassed) for (const outcome of outcomes) outcome.isEmpty = false;
    return { outcomes, files: descriptions.describeAll() };
  };
}
