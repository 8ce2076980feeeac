// The one queue of changes. They leave in the order in which they were made, in batches, and whatever a lost
// session leaves unanswered goes back to its front.
import type { Clock, Timer } from '../../platform/clock';
import type { FsError } from '../../protocol/errors';
import { invariant } from '../../protocol/invariants';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import type { Doubt, LinkState } from '../remote/remote';
import { Window } from '../remote/window';
import type { Outgoing, Sender } from './sender';

/**
 * When a change's call returns.
 *
 * - `answered`: once the server has made it. It travels alone, so that a slow one holds up no other.
 * - `sent`: at once. Its descriptor reports any error later.
 * - `journalled`: once it is in the journal. The server may yet refuse it.
 */
export type Returns = 'answered' | 'sent' | 'journalled';

export interface Item {
  readonly returns: Returns;
  readonly bytes: number;
  readonly producer: Producer;
  /** The same for all changes to one file. A batch has a sketch for only one. */
  readonly subject: object | undefined;
}

/** A source of changes, which keeps them until they have an outcome: `WaitingChanges`, or a journal's `Delivery`. */
export interface Producer<I extends Item = Item> {
  /** A `held` item blocks the queue for now. One that is `over` no longer needs to be sent. */
  stateOf(item: I): 'ready' | 'held' | 'over';
  /** Whether an item that is not journalled may leave before the journalled ones ahead of it are answered. */
  mayFollowJournal?(item: I): boolean;
  fitTogether(first: I, next: I): boolean;
  /** Builds the request. Undefined if none of the items is left to send. */
  batchOf(items: I[]): Outgoing | undefined;
  /** Runs as the reply arrives, in order with all other replies and notices. */
  onReply(items: I[], reply: Reply<'change'>, sentAt: number, wasTakenBack: boolean): void;
  onError(items: I[], error: FsError): void;
  /** The items' session has ended without a reply, and the server may have made them. */
  onDoubt(items: I[], doubt: Doubt): void;
}

type Flight = [Item, ...Item[]];

const isFlight = (items: Item[]): items is Flight => items.length > 0;

const BATCH_BYTES = 192 * 1024;
/** Leaves room in a batch for the `hold` entries that rename-tracker.ts adds. */
export const BATCH_ITEMS = LIMITS.changesPerBatch - 4;
/** How long changes wait for a batch to fill. A batch costs more than most of its changes do. */
const GATHER_MS = { sent: 2, journalled: 10 };

export class Queue {
  private readonly linkWindow: Window;
  private readonly sketchWindow: Window;
  private unsent: Item[] = [];
  private firstUnsent = 0;
  private gathered: Item[] = [];
  private gatheredBytes = 0;
  /** The batches in flight, oldest first. */
  private readonly flights = new Set<Flight>();
  private journalledFlights = 0;
  private timer: Timer | undefined;
  private isScheduled = false;
  private lastSentAt = -Infinity;

  constructor(
    private readonly sender: Sender,
    private readonly link: LinkState,
    private readonly clock: Clock,
  ) {
    this.linkWindow = new Window(link, clock);
    this.sketchWindow = new Window(link, clock, 'sketches');
  }

  get window(): Window {
    return this.isSketching ? this.sketchWindow : this.linkWindow;
  }

  /** Whether a change that is not journalled would have to wait before it leaves. */
  get isBackedUp(): boolean {
    const isJournalGathered = this.gathered[0]?.returns === 'journalled';
    return this.firstUnsent < this.unsent.length || this.journalledFlights > 0 || isJournalGathered;
  }

  add(item: Item): void {
    this.unsent.push(item);
    // Defer a journalled change, so that its program is answered first and can add more to the batch.
    if (item.returns === 'journalled') this.advanceSoon();
    else this.advance();
  }

  /** Sends all that may leave, without waiting for a batch to fill. */
  flush(): void {
    this.advance();
    this.sendGathered();
    this.link.flush();
  }

  /** Sends the gathered changes whose calls have returned (`sent`), so that no other request overtakes them. */
  sendAcknowledged(): void {
    if (this.gathered[0]?.returns === 'sent') this.sendGathered();
  }

  /** Requeues the producer's unanswered changes. A reply to an earlier send is still used, but an error is ignored. */
  takeBack(producer: Producer): void {
    this.requeue((item) => item.producer === producer);
    this.advanceSoon();
  }

  /** Resends all unanswered changes. Call it before anything else is sent that might depend on one. */
  onNewSession(): void {
    this.requeue(() => true);
    this.flush();
  }

  advanceSoon(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    this.clock.setImmediate(() => {
      this.isScheduled = false;
      this.advance();
    });
  }

  private get isSketching(): boolean {
    return this.sender.sketcher.isSketching;
  }

  private get batchBytes(): number {
    return Math.min(this.isSketching ? Infinity : BATCH_BYTES, this.window.requestBytes);
  }

  /** A batch leaves once it is so full. A sketch takes no time on the link, so there is no gain in sending it early. */
  private get fullShare(): number {
    return this.isSketching ? 1 : 1 / 2;
  }

  private advance(): void {
    for (let item = this.unsent[this.firstUnsent]; item; item = this.unsent[this.firstUnsent]) {
      if (!this.fits(item)) this.sendGathered();
      if (!this.hasTurn(item)) break;
      const state = item.producer.stateOf(item);
      if (state === 'held') break;
      this.firstUnsent++;
      if (state === 'over') continue;
      this.gathered.push(item);
      this.gatheredBytes += item.bytes;
      if (item.returns === 'answered' || this.gatheredBytes >= this.batchBytes * this.fullShare)
        this.sendGathered();
    }
    if (this.firstUnsent > this.unsent.length / 2) {
      this.unsent.splice(0, this.firstUnsent);
      this.firstUnsent = 0;
    }
    const returns = this.gathered[0]?.returns;
    if (!returns || returns === 'answered' || this.timer) return;
    // The first journalled change after a pause leaves at once.
    const waitMs = GATHER_MS[returns] - (returns === 'journalled' ? this.clock.now() - this.lastSentAt : 0);
    if (waitMs > 0) this.timer = this.clock.setTimeout(() => this.flush(), waitMs);
    else this.sendGathered();
  }

  /** A waiting change uses the paths that journalled ones leave, so it must not be made if one of those is refused. */
  private hasTurn(item: Item): boolean {
    if (this.journalledFlights === 0) return true;
    return item.returns === 'journalled'
      ? this.window.hasRoom
      : item.producer.mayFollowJournal?.(item) === true;
  }

  private fits(item: Item): boolean {
    const first = this.gathered[0];
    if (!first) return true;
    const hasRoom = this.gathered.length < BATCH_ITEMS && this.gatheredBytes + item.bytes <= this.batchBytes;
    const isAlike = item.producer === first.producer && item.returns === first.returns;
    const mayShare = item.subject === first.subject || !this.isSketching;
    return hasRoom && isAlike && mayShare && first.producer.fitTogether(first, item);
  }

  private sendGathered(): void {
    // An outcome may have come meanwhile, in the reply to a batch that was taken back.
    const flight = this.gathered.filter((item) => item.producer.stateOf(item) !== 'over');
    const bytes = this.gatheredBytes;
    this.clearGathered();
    if (!isFlight(flight)) return;
    const first = flight[0];
    const { producer } = first;
    const outgoing = producer.batchOf(flight);
    if (!outgoing) return;
    const followsJournal = first.returns !== 'journalled' && this.journalledFlights > 0;
    invariant(
      !followsJournal || producer.mayFollowJournal?.(first),
      'no other change leaves while a journalled one is on its way, unless it follows the journal',
    );
    outgoing.options.followsJournal = followsJournal;
    this.flights.add(flight);
    if (first.returns === 'journalled') {
      this.journalledFlights++;
      this.lastSentAt = this.clock.now();
    }
    outgoing.options.onLost = (doubt) => doubt && producer.onDoubt(flight, doubt);
    const answered = this.sender.send(outgoing, (reply, sentAt) => {
      producer.onReply(flight, reply, sentAt, !this.flights.has(flight));
      this.endFlight(flight);
    });
    (bytes > 0 ? this.window.track(bytes, answered) : answered).then(
      () => this.advance(),
      (error: FsError) => {
        if (this.flights.has(flight)) producer.onError(flight, error);
        this.endFlight(flight);
        this.advance();
      },
    );
  }

  private endFlight(flight: Flight): void {
    if (this.flights.delete(flight) && flight[0].returns === 'journalled') this.journalledFlights--;
  }

  private requeue(isTaken: (item: Item) => boolean): void {
    const flights = [...this.flights].filter(([first]) => isTaken(first));
    const gathered = this.gathered.filter(isTaken);
    for (const flight of flights) this.endFlight(flight);
    if (gathered.length > 0) this.clearGathered();
    this.unsent = [...flights.flat(), ...gathered, ...this.unsent.slice(this.firstUnsent)];
    this.firstUnsent = 0;
  }

  private clearGathered(): void {
    this.gathered = [];
    this.gatheredBytes = 0;
    this.timer?.close();
    this.timer = undefined;
  }
}
