// Changes that the pins hand over for delivery. They travel as a journal's do, and the pin store is their journal.
import { type Change, type Outcome, withHalt } from '../../protocol/changes';
import type { Attr, Target } from '../../protocol/structs';
import { Delivery, type Numbered, type Pipeline, type Source } from './write-back/delivery';

/** What a change is taken to weigh beside its data. */
const CHANGE_BYTES = 256;

export interface Consigned {
  change: Change;
  /** Of its data. */
  bytes: number;
  /** For a write: gives its data as its batch leaves. */
  read?: () => Buffer;
  /** For a write: the file that the server may find its data in. */
  replaces?: Target | undefined;
  /** It rests on the change before it, which must not be left without it. So it is never withheld here. */
  isSequel?: boolean;
}

type Described = 'file' | 'dir' | 'newDir';
export type ConsignedOutcome = Pick<Outcome, 'status' | 'error' | 'left'> & Partial<Record<Described, Attr>>;

export class Consignment implements Source<Numbered> {
  /** One for each change. It waits for as long as the server is away. */
  readonly outcomes: Promise<ConsignedOutcome[]>;
  settled = 0;
  private readonly delivery: Delivery<Numbered>;
  private isWithheld = false;

  /** `ledger` is the id under which the server notes the changes, numbered from 1. */
  constructor(
    readonly ledger: string,
    private readonly changes: Consigned[],
    private readonly pipeline: Pipeline,
  ) {
    const answers: ConsignedOutcome[] = [];
    let finish: (outcomes: ConsignedOutcome[]) => void;
    this.outcomes = new Promise((resolve) => (finish = resolve));
    this.delivery = new Delivery(this, pipeline, (settled, files) => {
      for (const { outcome } of settled) {
        const { status, error, left } = outcome;
        const [file, dir, newDir] = [outcome.file, outcome.dir, outcome.newDir].map((at) => files[at ?? -1]);
        answers.push({ status, error, left, file, dir, newDir });
      }
      if (this.length === 0) finish(answers);
    });
    for (const [at, { bytes }] of changes.entries())
      this.delivery.add({ number: at + 1, bytes: bytes + CHANGE_BYTES });
    if (changes.length === 0) this.outcomes = Promise.resolve([]);
  }

  get length(): number {
    return this.changes.length - this.settled;
  }

  at(number: number): Numbered | undefined {
    const consigned = number > this.settled ? this.changes[number - 1] : undefined;
    return consigned && { number, bytes: 0, replaces: consigned.replaces };
  }

  toSend({ number }: Numbered): Change {
    const { change, read, isSequel } = this.changes[number - 1] as Consigned;
    if (this.isWithheld && !isSequel) return { kind: 'skip' };
    return read && change.kind === 'write' ? { ...change, data: read() } : change;
  }

  settle(answered: Outcome[]): (Numbered & { outcome: Outcome })[] {
    return withHalt(answered, this.length).map((outcome) => ({ number: ++this.settled, bytes: 0, outcome }));
  }

  /** Makes no more of the changes. Those that the server has made already still get their outcomes. */
  withholdRest(): void {
    this.isWithheld = true;
    if (this.length > 0) this.delivery.withdraw();
  }

  /** Has the server forget the outcomes. */
  end(): void {
    if (this.changes.length > 0) void this.pipeline.sender.endJournal(this.ledger);
  }
}
