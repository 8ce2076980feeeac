// The changes of one journal that the server has not answered, in order. Every update is written to the journal first,
// so that reading the journal back gives the same backlog.
import {
  type Change,
  type FileRef,
  type Occupant,
  type Outcome,
  WITHHELD,
  bindTo,
  expectationsOf,
  haltsJournal,
  refsOf,
  withHalt,
} from '../../../protocol/changes';
import { errorOfStatus } from '../../../protocol/errors';
import { invariant } from '../../../protocol/invariants';
import type { Extent, Journal, JournalRecord, StoredOutcome } from '../../journal/journal';
import { History } from './history';
import { LIMITS } from '../../../protocol/limits';
import type { Source } from './delivery';

/** The size that a change is charged on top of its data and paths. */
const CHANGE_BYTES = 512;
const NO_DATA = Buffer.alloc(0);
const HANDED_OVER: Outcome = { ...WITHHELD, status: 'done' };
const MAX_PIECES = 100_000;

export interface Queued {
  readonly number: number;
  /** A write has no `data` here. That is read from the journal's `record`. */
  readonly change: Change;
  /** The directory of the change's `file`. */
  readonly parent: Occupant | undefined;
  readonly record: Extent;
  readonly history: History;
  readonly bytes: number;
  /** The change depends on one that was not done, so it is sent as a `skip`. */
  lacksDependency: boolean;
  /** The pin store has made the change, and delivers it. So it is sent as a `skip` too. */
  isHandedOver: boolean;
  /** When it first left for the server: Infinity if it has not, and -Infinity if an earlier client may have sent it. */
  leftAt: number;
}

export interface Settled<O = Outcome> extends Queued {
  readonly outcome: O;
}

export const changesText = (count: number): string => `${count} ${count === 1 ? 'change' : 'changes'}`;

export class Backlog implements Source<Queued> {
  /** The number of the last change that was accepted, and of the last that was answered. */
  last = 0;
  settled = 0;
  /** The total size of all changes accepted so far, and of those that were answered. */
  acceptedBytes = 0;
  settledBytes = 0;
  /** How many unanswered changes were lost to damage in the journal. */
  missing = 0;
  readonly histories = new Map<number, History>();
  private readonly queued = new Map<number, Queued>();
  /** By a change's number: the later changes that depend on it, each with the expectation that its outcome fills in. */
  private readonly dependents = new Map<number, [Queued, FileRef | Occupant][]>();

  private readonly unwritten: JournalRecord[] = [];
  private settledAtForgetting = 0;

  constructor(readonly journal: Journal) {}

  /** Rebuilds the backlog. If the journal is damaged, every change after the first gap is withheld. */
  static readFrom(journal: Journal): Backlog {
    const backlog = new Backlog(journal);
    let answered = journal.counters?.settled ?? 0;
    for (const [record, extent] of journal.records()) {
      if (record.type === 'change' && record.number <= backlog.last) {
        journal.isDamaged = true;
      } else if (record.type === 'change') {
        // Without counters, only an undamaged journal proves that all changes before its first were answered.
        if (backlog.last === 0 && !journal.counters && !journal.isDamaged)
          answered = Math.max(answered, record.number - 1);
        backlog.enqueue(record, extent).leftAt = -Infinity;
      } else if (record.type === 'outcomes') {
        // Changes still queued before `first` have lost their outcomes, so nobody knows whether they were done.
        for (const queued of backlog.queued.values()) {
          if (queued.number >= record.first) break;
          backlog.withholdForDamage(queued);
        }
        backlog.dequeue(record.first, record.outcomes);
        answered = Math.max(answered, record.first + record.outcomes.length - 1);
      } else if (record.type === 'original') backlog.historyNumbered(record.file).addOriginal(extent);
      else if (record.type === 'rescued') backlog.forget(backlog.historyNumbered(record.file));
    }
    backlog.keepUnbrokenRun(answered, Math.max(backlog.last, journal.counters?.last ?? 0, answered));
    return backlog;
  }

  get ledger(): string {
    return this.journal.id;
  }

  get length(): number {
    return this.queued.size;
  }

  get bytes(): number {
    return this.acceptedBytes - this.settledBytes;
  }

  at(number: number): Queued | undefined {
    return this.queued.get(number);
  }

  toSend({ change, record, lacksDependency, isHandedOver }: Queued): Change {
    if (lacksDependency || isHandedOver) return { kind: 'skip' };
    return change.kind === 'write' ? { ...change, data: this.journal.read(record) } : change;
  }

  /** Marks the changes that the pin store has taken. Those at the front need no word from the server. */
  handOver(numbers: Set<number>): void {
    for (const number of numbers) {
      const queued = this.queued.get(number);
      if (queued) queued.isHandedOver = true;
    }
    for (let count = 0; ; count = 0) {
      while (count < LIMITS.backlogChanges && this.queued.get(this.settled + 1 + count)?.isHandedOver)
        count++;
      if (count === 0) return;
      this.settle(Array<Outcome>(count).fill(HANDED_OVER));
    }
  }

  all(): Iterable<Queued> {
    return this.queued.values();
  }

  /**
   * Takes the change over. Throws if the journal cannot be written.
   * `original` is the file's whole content, if its history has no data.
   */
  add(change: Change, parent: Occupant | undefined, earlier?: History, original?: Buffer): Queued {
    const { journal } = this;
    const number = this.last + 1;
    const file = earlier?.number ?? number;
    invariant(
      expectationsOf(change).every(({ after }) => after === 0 || this.queued.has(after)),
      'a change rests only on earlier ones that are unanswered',
    );
    const data = change.kind === 'write' ? change.data : NO_DATA;
    if (change.kind === 'write') change.data = NO_DATA;
    this.writeNotes();
    this.forgetOldPieces();
    if (earlier && earlier.size > MAX_PIECES) earlier.forgetWhile((_, index) => index < MAX_PIECES / 2);
    const stored = { type: 'change', number, file, parent, change } as const;
    const queued = this.enqueue(stored, journal.append(stored, data));
    if (original) this.keepOriginal(queued.history, original);
    return queued;
  }

  /** Records the outcomes of the oldest changes. After a halt, all the others are withheld. */
  settle(answered: Outcome[]): Settled[] {
    const outcomes = withHalt(answered, this.length).map((outcome, at) =>
      this.queued.get(this.settled + 1 + at)?.isHandedOver ? HANDED_OVER : outcome,
    );
    const first = this.settled + 1;
    this.note({ type: 'outcomes', first, outcomes });
    return this.dequeue(first, outcomes);
  }

  /** Journals the removal of a failed history's `cleanUp` file. Undefined if there is none, or the journal fails. */
  addCleanUp({ cleanUp }: History): Queued | undefined {
    try {
      const queued = cleanUp && this.add(cleanUp, undefined);
      if (queued) queued.history.isCleanUp = true;
      return queued;
    } catch {
      return undefined;
    }
  }

  onRescued(history: History): void {
    this.note({ type: 'rescued', file: history.number });
    this.forget(history);
  }

  forget(history: History): void {
    history.release();
    this.histories.delete(history.number);
  }

  /** Keeps only the gapless run that continues from `answered`, since a change may depend on any before it. */
  private keepUnbrokenRun(answered: number, accepted: number): void {
    const { queued } = this;
    const numbers = [...queued.keys()];
    this.missing = accepted - answered - numbers.filter((number) => number > answered).length;
    if (this.missing > 0) this.journal.isDamaged = true;
    const starts = this.journal.hasOrigin ? numbers.filter((number) => !queued.has(number - 1)) : [];
    const first = starts.findLast((number) => number <= answered + 1);
    this.last = this.settled = first === undefined ? answered : first - 1;
    while (first !== undefined && queued.has(this.last + 1)) this.last++;
    for (const each of queued.values())
      if (each.number <= this.settled || each.number > this.last) this.withholdForDamage(each);
  }

  /** Removes the change unsent, and marks its history as failed so that the file is rescued. */
  private withholdForDamage({ number, change, record, history, bytes }: Queued): void {
    this.journal.isDamaged = true;
    history.onFailed(
      change,
      { kind: change.kind, code: undefined, haltedBy: undefined, isAfterDamage: true },
      record,
    );
    history.unsettled--;
    this.queued.delete(number);
    this.journal.release(record);
    this.settledBytes += bytes;
  }

  /** Appends a record. If the disk is full, it is retried before any later record, so the journal never has a gap. */
  private note(record: JournalRecord): void {
    this.unwritten.push(record);
    try {
      this.writeNotes();
    } catch {
      // After a crash now, the changes are resent. The ledger detects that, and a second rescue does no harm.
    }
  }

  private writeNotes(): void {
    for (let record = this.unwritten[0]; record; record = this.unwritten[0]) {
      this.journal.append(record);
      this.unwritten.shift();
    }
  }

  /** Releases settled data in the older of the journal's files, which can be reused only when none of it is needed. */
  private forgetOldPieces(): void {
    const { journal } = this;
    if (!journal.isTurnOverdue || this.settled === this.settledAtForgetting) return;
    this.settledAtForgetting = this.settled;
    for (const history of this.histories.values())
      history.forgetWhile((record) => journal.isInOlderFile(record));
  }

  keepOriginal(history: History, original: Buffer): void {
    try {
      history.addOriginal(this.journal.append({ type: 'original', file: history.number }, original));
    } catch {
      // A rescue then has only what the changes wrote.
    }
  }

  private historyNumbered(number: number): History {
    const history = this.histories.get(number) ?? new History(number, this.journal);
    this.histories.set(number, history);
    return history;
  }

  private enqueue(stored: Extract<JournalRecord, { type: 'change' }>, record: Extent): Queued {
    const { number, change, parent } = stored;
    const history = this.historyNumbered(stored.file);
    const bytes = refsOf(change).reduce((sum, { path }) => sum + path.length, CHANGE_BYTES + record.length);
    const queued = {
      number,
      change,
      parent,
      record,
      history,
      bytes,
      lacksDependency: false,
      isHandedOver: false,
      leftAt: Infinity,
    };
    if (this.queued.size === 0) this.settled = number - 1;
    this.last = number;
    this.acceptedBytes += bytes;
    this.queued.set(number, queued);
    this.journal.retain(record);
    const replaced = change.kind === 'rename' ? this.queued.get(change.to.expects?.after ?? 0) : undefined;
    history.add(change, record, replaced?.history);
    const expectations = expectationsOf(change);
    if (parent) expectations.push(parent);
    for (const expectation of expectations) {
      if (expectation.after === 0) continue;
      const others = this.dependents.get(expectation.after);
      if (others) others.push([queued, expectation]);
      else this.dependents.set(expectation.after, [[queued, expectation]]);
    }
    return queued;
  }

  private dequeue<O extends StoredOutcome>(first: number, outcomes: O[]): Settled<O>[] {
    const settled: Settled<O>[] = [];
    let haltedBy;
    for (const [index, outcome] of outcomes.entries()) {
      const number = first + index;
      // Copy the result into the dependent changes, because the server may forget the outcome from now on.
      for (const [dependent, expectation] of this.dependents.get(number) ?? []) {
        if (outcome.left.ino === 0n) dependent.lacksDependency = true;
        else bindTo(expectation, outcome.left);
      }
      this.dependents.delete(number);
      const queued = this.queued.get(number);
      if (!queued) continue;
      const code = outcome.status === 'refused' ? errorOfStatus(outcome.error).code : undefined;
      if (outcome.status !== 'done')
        queued.history.onFailed(queued.change, { kind: queued.change.kind, code, haltedBy }, queued.record);
      if (code && haltsJournal(code)) haltedBy = code;
      queued.history.unsettled--;
      this.queued.delete(number);
      this.journal.release(queued.record);
      this.settled = number;
      this.settledBytes += queued.bytes;
      if (queued.isHandedOver && queued.history.unsettled === 0 && !queued.history.cause)
        this.forget(queued.history);
      settled.push(Object.assign(queued, { outcome }));
    }
    return settled;
  }
}
