// The steps of one journal that the server has not answered, in order. Whatever changes it is written to the
// journal first, so reading that back gives the same backlog.
import { errorOfStatus } from '../../../protocol/errors';
import { type Expected, type Receipt, type Step, WITHHELD, haltsLaterSteps } from '../../../protocol/steps';
import type { Extent, Journal, JournalRecord } from '../../journal/journal';
import { History } from './history';

/** What a step counts for beyond its data and names. */
const STEP_BYTES = 512;
const NO_DATA = Buffer.alloc(0);
const MAX_PIECES = 100_000;

export interface Queued {
  readonly number: number;
  /** Its data is in the journal alone. */
  readonly step: Step;
  readonly record: Extent;
  readonly history: History;
  readonly bytes: number;
}

export interface Settled extends Queued {
  readonly receipt: Receipt;
}

export const changesText = (count: number): string => `${count} ${count === 1 ? 'change' : 'changes'}`;

const placeBytes = (place: Step['to']): number => (place ? place.path.length + place.name.length : 0);

export class Backlog {
  /** The number of the last step that was accepted, and of the last that was answered. */
  last = 0;
  settled = 0;
  /** Of all the steps so far, and of those that were answered. */
  acceptedBytes = 0;
  settledBytes = 0;
  /** The steps that damage has taken from the journal before the server answered them. */
  missing = 0;
  readonly histories = new Map<number, History>();
  private readonly queued = new Map<number, Queued>();
  /** By a step's number: where later steps expect a file as that one leaves it. */
  private readonly dependents = new Map<number, Expected[]>();

  private readonly unwritten: JournalRecord[] = [];
  private settledAtForgetting = 0;

  constructor(readonly journal: Journal) {}

  /** Of a damaged journal it queues only the steps before the first that is missing, and withholds the others. */
  static readFrom(journal: Journal): Backlog {
    const backlog = new Backlog(journal);
    let answered = journal.tally?.settled ?? 0;
    for (const [record, extent] of journal.records()) {
      if (record.type === 'step' && record.number <= backlog.last) {
        journal.isDamaged = true;
      } else if (record.type === 'step') {
        // Without a tally, it takes whole files to show that nothing before the first step is needed.
        if (backlog.last === 0 && !journal.tally && !journal.isDamaged)
          answered = Math.max(answered, record.number - 1);
        backlog.enqueue(record.number, record.step, extent, backlog.historyNumbered(record.file));
      } else if (record.type === 'receipts') {
        // The receipts of these have been lost, so nobody knows whether they were done.
        for (const queued of backlog.queued.values()) {
          if (queued.number >= record.first) break;
          backlog.strand(queued);
        }
        backlog.dequeue(record.first, record.receipts);
        answered = Math.max(answered, record.first + record.receipts.length - 1);
      } else if (record.type === 'original') backlog.historyNumbered(record.file).addOriginal(extent);
      else if (record.type === 'rescued') backlog.forget(backlog.historyNumbered(record.file));
    }
    backlog.keepUnbrokenRun(answered, Math.max(backlog.last, journal.tally?.last ?? 0, answered));
    return backlog;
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

  /** Throws if the journal cannot be written. `original` is the whole file, for one whose history has no data yet. */
  add(step: Step, earlier: History | undefined, original: Buffer | undefined): Queued {
    const { journal } = this;
    const number = this.last + 1;
    const file = earlier?.number ?? number;
    const { data } = step;
    this.writeNotes();
    this.forgetOldPieces();
    if (earlier && earlier.size > MAX_PIECES) earlier.forgetWhile((_, index) => index < MAX_PIECES / 2);
    step.data = NO_DATA;
    const record = journal.append({ type: 'step', number, file, step }, data);
    const queued = this.enqueue(number, step, record, this.historyNumbered(file));
    if (original) this.keepOriginal(queued.history, original);
    return queued;
  }

  /** For the first steps in line. After a refusal that halts the journal, all the others are withheld. */
  settle(answered: Receipt[]): Settled[] {
    const halt = answered.findIndex(
      ({ outcome, error }) => outcome === 'refused' && haltsLaterSteps(errorOfStatus(error).code),
    );
    const receipts =
      halt < 0
        ? answered
        : Array.from(this.queued.values(), (_, at) => (at <= halt && answered[at]) || WITHHELD);
    const first = this.settled + 1;
    this.note({ type: 'receipts', first, receipts });
    return this.dequeue(first, receipts);
  }

  onRescued(history: History): void {
    this.note({ type: 'rescued', file: history.number });
    this.forget(history);
  }

  forget(history: History): void {
    history.release();
    this.histories.delete(history.number);
  }

  /** A step may rest on any before it, so none is sent across a gap. The server has answered all up to `answered`. */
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
      if (each.number <= this.settled || each.number > this.last) this.strand(each);
  }

  /** It is not sent, and its file is rescued. */
  private strand({ number, step, record, history, bytes }: Queued): void {
    this.journal.isDamaged = true;
    history.onFailed({ kind: step.kind, code: undefined, haltedBy: undefined, isStranded: true }, record);
    history.unsettled--;
    this.queued.delete(number);
    this.journal.release(record);
    this.settledBytes += bytes;
  }

  /** What a full disk refuses is written before any later record, so that the journal never has a gap. */
  private note(record: JournalRecord): void {
    this.unwritten.push(record);
    try {
      this.writeNotes();
    } catch {
      // Meanwhile a later start would ask again. The server has its receipts, and a second rescue does no harm.
    }
  }

  private writeNotes(): void {
    for (let record = this.unwritten[0]; record; record = this.unwritten[0]) {
      this.journal.append(record);
      this.unwritten.shift();
    }
  }

  /** The older file can be emptied only once nothing in it is needed. */
  private forgetOldPieces(): void {
    const { journal } = this;
    if (!journal.isTurnOverdue || this.settled === this.settledAtForgetting) return;
    this.settledAtForgetting = this.settled;
    for (const history of this.histories.values())
      history.forgetWhile((record) => journal.isInOlderFile(record));
  }

  private keepOriginal(history: History, original: Buffer): void {
    try {
      history.addOriginal(this.journal.append({ type: 'original', file: history.number }, original));
    } catch {
      // A rescue then has only what the steps wrote.
    }
  }

  private historyNumbered(number: number): History {
    const history = this.histories.get(number) ?? new History(number, this.journal);
    this.histories.set(number, history);
    return history;
  }

  private enqueue(number: number, step: Step, record: Extent, history: History): Queued {
    const bytes = STEP_BYTES + record.length + placeBytes(step.at) + placeBytes(step.to);
    const queued = { number, step, record, history, bytes };
    if (this.queued.size === 0) this.settled = number - 1;
    this.last = number;
    this.acceptedBytes += bytes;
    this.queued.set(number, queued);
    this.journal.retain(record);
    history.add(step, record);
    for (const expected of [step.at.dir, step.file, step.to?.dir, step.replaced]) {
      if (!expected || expected.after === 0) continue;
      const others = this.dependents.get(expected.after);
      if (others) others.push(expected);
      else this.dependents.set(expected.after, [expected]);
    }
    return queued;
  }

  private dequeue(first: number, receipts: Receipt[]): Settled[] {
    const settled: Settled[] = [];
    let haltedBy;
    for (const [index, receipt] of receipts.entries()) {
      const number = first + index;
      // The server may forget the receipt from now on.
      for (const expected of this.dependents.get(number) ?? [])
        Object.assign(expected, receipt.left, { after: 0 });
      this.dependents.delete(number);
      const queued = this.queued.get(number);
      if (!queued) continue;
      const code = receipt.outcome === 'refused' ? errorOfStatus(receipt.error).code : undefined;
      if (receipt.outcome !== 'done')
        queued.history.onFailed({ kind: queued.step.kind, code, haltedBy }, queued.record);
      if (code && haltsLaterSteps(code)) haltedBy = code;
      queued.history.unsettled--;
      this.queued.delete(number);
      this.journal.release(queued.record);
      this.settled = number;
      this.settledBytes += queued.bytes;
      settled.push({ ...queued, receipt });
    }
    return settled;
  }
}
