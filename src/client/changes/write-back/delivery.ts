// Keeps a journal's changes in the queue until the server has answered them. After a lost session or an incomplete
// reply it resends all that are unanswered, and the journal's ledger keeps each from happening twice.
import { type Clock, sleep } from '../../../platform/clock';
import type { Log } from '../../../platform/log';
import {
  type BatchEntry,
  type Change,
  type Occupant,
  type Outcome,
  WITHHELD,
  haltsJournal,
} from '../../../protocol/changes';
import { FsError, ProtocolError, statusOf } from '../../../protocol/errors';
import { Feature } from '../../../protocol/features';
import { invariant } from '../../../protocol/invariants';
import { LIMITS } from '../../../protocol/limits';
import type { Reply } from '../../../protocol/operations';
import type { Target } from '../../../protocol/structs';
import { SessionLost, Unreachable } from '../../errors';
import type { Remote } from '../../remote/remote';
import type { Progress } from '../progress';
import type { Item, Producer, Queue } from '../queue';
import type { Outgoing, Sender } from '../sender';

const RETRY_MS = 25;
const RETRY_WHEN_FULL_MS = 1000;
const RESERVE_EVERY_MS = 3000;
/** The server keeps the notes of only so many changes beyond those that are settled. */
const MOST_AHEAD = LIMITS.journalSlots - 1;

/** What every journal's changes go through. */
export interface Pipeline {
  remote: Remote;
  sender: Sender;
  queue: Queue;
  progress: Progress;
  clock: Clock;
  log: Log;
}

export interface Numbered {
  readonly number: number;
  readonly bytes: number;
  /** What a journal holds of the change's file. */
  readonly history?: object;
  /** The directory of the change's `file`, which an older server needs. */
  readonly parent?: Occupant | undefined;
  /** For a write to a temporary file: the file that this is going to replace. */
  readonly replaces?: Target | undefined;
  /** When it was first put into a batch. */
  leftAt?: number;
}

/** Numbered changes that are kept until they have an outcome: a journal's backlog, or a round of a pin's. */
export interface Source<Q extends Numbered> {
  /** The id under which the server notes them. */
  readonly ledger: string;
  readonly settled: number;
  readonly length: number;
  at(number: number): Q | undefined;
  toSend(queued: Q): Change;
  settle(outcomes: Outcome[]): (Q & { outcome: Outcome })[];
}

/** Lets changes follow a file that is moved on the server. */
interface Tracker<Q> {
  holdFilesOf(batch: Q[]): BatchEntry[];
  mend(first: Q): boolean;
}

/** Runs as the reply arrives, in order with all other replies and notices. */
export type OnSettled<Q> = (
  settled: (Q & { outcome: Outcome })[],
  files: Reply<'change'>['files'],
  sentAt: number,
) => void;

interface Journalled extends Item {
  readonly number: number;
}

export class Delivery<Q extends Numbered> implements Producer<Journalled> {
  /** Why the server cannot take journalled changes although it is reachable. */
  problem: string | null = null;
  /** The server has made the journal's ledger, which takes room on a disk that may be full. */
  hasLedger = false;
  private isPaused = false;
  private nextReservationAt = 0;
  /** The number of a change whose stale path could not be mended. It is resent without `mendsPaths`, to be refused. */
  private unmendable = 0;
  private withdrawals = 0;

  /** There is no `renameTracker` for the journal of an earlier mount. */
  constructor(
    private readonly backlog: Source<Q>,
    private readonly pipeline: Pipeline,
    private readonly onSettled: OnSettled<Q>,
    private readonly renameTracker?: Tracker<Q>,
  ) {}

  add({ number, bytes, history: subject }: Numbered): void {
    const item: Journalled = { producer: this, returns: 'journalled', bytes, number, subject };
    this.pipeline.queue.add(item);
  }

  /** Sends an empty batch, so that the server makes the ledger before any change is accepted. */
  async reserveIfDue(): Promise<void> {
    const { remote, sender, clock } = this.pipeline;
    const mayAsk = sender.readWrite && remote.link.connected && remote.has(Feature.writeBack);
    if (this.hasLedger || !mayAsk || clock.now() < this.nextReservationAt) return;
    this.nextReservationAt = Infinity;
    try {
      await sender.send({ ...this.outgoing([]), options: { onLost: () => undefined } }, () => undefined);
      this.hasLedger = true;
      this.problem = null;
    } catch (error) {
      const isAnswer =
        error instanceof FsError && !(error instanceof Unreachable || error instanceof SessionLost);
      this.nextReservationAt = isAnswer ? clock.now() + RESERVE_EVERY_MS : 0;
      if (isAnswer) this.onNoLedger(error);
    }
  }

  /** Ends the whole backlog as if the server had refused its first change. */
  refuseAll({ code }: FsError): void {
    const error = statusOf(haltsJournal(code) ? code : 'EIO');
    if (this.backlog.length > 0) this.settle([{ ...WITHHELD, status: 'refused', error }], [], 0);
  }

  /** Has the unanswered batches built anew. Call it as the link goes offline, so that the old ones are never sent. */
  withdraw(): void {
    this.withdrawals++;
    this.pipeline.queue.takeBack(this);
  }

  stateOf({ number }: Journalled): 'ready' | 'held' | 'over' {
    const { settled } = this.backlog;
    if (number <= settled) return 'over';
    return this.isPaused || number - settled > MOST_AHEAD ? 'held' : 'ready';
  }

  fitTogether(): boolean {
    return true;
  }

  batchOf(items: Journalled[]): Outgoing {
    return this.outgoing(items.flatMap(({ number }) => this.backlog.at(number) ?? []));
  }

  onReply(
    items: Journalled[],
    { outcomes, files }: Reply<'change'>,
    sentAt: number,
    wasTakenBack: boolean,
  ): void {
    const { backlog } = this;
    if (outcomes.length > LIMITS.changesPerBatch)
      throw new ProtocolError('there are more outcomes than changes');
    const [first = 0, last = 0] = [items[0]?.number, items.at(-1)?.number];
    // Use the outcomes even of a requeued batch: its changes were made, and their notices follow at once.
    const fresh =
      first > backlog.settled + 1 ? [] : outcomes.slice(backlog.settled + 1 - first, items.length);
    if (fresh.length > 0) this.settle(fresh, files, sentAt);
    if (!wasTakenBack && backlog.settled < last) this.retryIn(outcomes.length > 0 ? 0 : RETRY_MS);
  }

  /** Handles the failure of a whole batch. The refusal of a single change comes as an outcome instead. */
  onError(_items: Journalled[], error: FsError): void {
    const { backlog, renameTracker } = this;
    const first = backlog.at(backlog.settled + 1);
    if (!first) return;
    if (error.code === 'EAGAIN') return this.retryIn(RETRY_MS);
    if (error.code === 'ESTALE' && renameTracker && this.unmendable !== first.number) {
      if (!renameTracker.mend(first)) this.unmendable = first.number;
      return this.retryIn(0);
    }
    if (error.code !== 'ENOSPC' && error.code !== 'EDQUOT') return this.refuseAll(error);
    this.onNoLedger(error);
    this.retryIn(RETRY_WHEN_FULL_MS);
  }

  onDoubt(): void {
    // Nothing to do: the server checks every journalled change against the ledger anyway.
  }

  private outgoing(queued: Q[]): Outgoing {
    const { withdrawals } = this;
    const { ledger, settled } = this.backlog;
    const renameTracker = this.pipeline.remote.has(Feature.batches) ? this.renameTracker : undefined;
    const entries = queued.map((each, at): BatchEntry => {
      const { number } = each;
      invariant(number - at === queued[0]?.number, "a journal's changes leave in the order of their numbers");
      invariant(number > settled, 'a change that has its outcome is not sent again');
      each.leftAt = Math.min(each.leftAt ?? Infinity, this.pipeline.clock.now());
      return { number, change: this.backlog.toSend(each) };
    });
    const mendsPaths =
      renameTracker !== undefined && !queued.some(({ number }) => number === this.unmendable);
    entries.push(...(renameTracker?.holdFilesOf(queued) ?? []));
    return {
      batch: { journal: ledger, settled, isRepeat: false, mendsPaths, entries },
      parents: queued.map(({ parent }) => parent),
      replaced: queued.map(({ replaces }) => replaces),
      options: { patient: true, isWithdrawn: () => withdrawals !== this.withdrawals },
    };
  }

  private retryIn(delayMs: number): void {
    const { queue, clock } = this.pipeline;
    queue.takeBack(this);
    if (delayMs === 0 || this.isPaused) return;
    this.isPaused = true;
    void sleep(clock, delayMs).then(() => {
      this.isPaused = false;
      queue.flush();
    });
  }

  private onNoLedger({ code }: FsError): void {
    const problem = `the server cannot write to its state directory (${code}), so changes wait for it: make room on the disk that has /var/lib/netfs-server, or ~/.local/state/netfs there`;
    if (this.problem === null) this.pipeline.log.warn(problem);
    this.problem = problem;
  }

  private settle(outcomes: Outcome[], files: Reply<'change'>['files'], sentAt: number): void {
    this.problem = null;
    const settled = this.backlog.settle(outcomes);
    // Batches in flight that are already settled, as after a halt, must not block waiting changes.
    if (settled.length > outcomes.length || this.backlog.length === 0) this.pipeline.queue.takeBack(this);
    this.onSettled(settled, files, sentAt);
    this.pipeline.progress.wake();
  }
}
