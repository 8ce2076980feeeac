// The one background task of the pins. While the server is there, it follows the server's changes, delivers this client's,
// and hands the pins back once nothing is left to deliver. Its steps never overlap, so none needs to expect another.
import type { Clock, Timer } from '../../platform/clock';
import { hasCode } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { FsError } from '../../protocol/errors';
import {
  CHANGED_HERE,
  type PinStore,
  State,
  StoreFailure,
  type StoredFile,
  type StoredName,
  latestOf,
} from '../pin-store/pin-store';
import type { LinkState } from '../remote/remote';
import type { Courier } from './courier';
import type { Delivery } from './delivery';
import type { Downloads } from './downloads';
import { Setback, isLinkFailure } from './failures';
import type { Follower } from './follower';
import type { Layout } from './layout';
import type { Merge } from './merge';
import type { Room } from './room';
import type { StoreStandIn } from './stand-in';

/** Notices that come within this time are taken together, so that a move is not seen as a removal. */
const GATHER_MS = 50;
const FIRST_RETRY_MS = 500;
const LAST_RETRY_MS = 10_000;
/** A pin's first download makes way this often for the server's changes. */
const FILL_MS = 2000;
/** How often the wanted files are fetched before a merge, if more keep coming. */
const FETCHES_PER_MERGE = 3;
/** What a file weighs beside its data, when the changes that are left are compared. */
const FILE_BYTES = 4096;
/** With this little left, or with more than this share of what the last pass began with, changes pause for the rest. */
const LAST_PASS_BYTES = 256 * 1024;
const LEAST_PROGRESS = 0.7;
/** Before changes pause for this much, the files that are still being written are sent as far as they go. */
const LONG_PAUSE_BYTES = 4 * 1024 * 1024;
/** After this many tries without progress, the first change becomes a conflict, so that the others can go on. */
const STUCK_TRIES = 8;

export interface ReconcilerParts {
  store: PinStore;
  layout: Layout;
  follower: Follower;
  downloads: Downloads;
  merge: Merge;
  courier: Courier;
  delivery: () => Delivery;
  standIn: StoreStandIn;
  room: Room;
  link: LinkState;
  clock: Clock;
  log: Log;
  /** Checks that the server of this session has the pinned files. False if the pins must leave it alone. */
  greet: () => Promise<boolean>;
  /** The device may only read, which is meant to last, unlike the export's switch. */
  isReader: () => boolean;
  handBack: () => Promise<void>;
  /** What programs see in the store has changed. */
  onMerged: () => void;
  onIdle: () => void;
}

export class Reconciler {
  /** Why the pins are not up to date although the server is there, with the cure. */
  problem: string | null = null;
  /** Rises each time that the names have been brought up to date. */
  scans = 0;
  /** The delivery no longer waits for programs to finish their files. */
  isHurried = false;
  private running: Promise<void> | undefined;
  private timer: Timer | undefined;
  private wakesAt = Infinity;
  private isDue = false;
  private hasEnded = false;
  private retryMs = 0;
  private stuckTries = 0;
  private losses = 0;

  constructor(private readonly parts: ReconcilerParts) {}

  get isIdle(): boolean {
    return this.running === undefined && !this.isDue;
  }

  wake(afterMs = GATHER_MS): void {
    const { clock } = this.parts;
    this.isDue ||= afterMs <= GATHER_MS;
    if (this.running || this.hasEnded || clock.now() + afterMs >= this.wakesAt) return;
    this.timer?.close();
    this.wakesAt = clock.now() + afterMs;
    this.timer = clock.setTimeout(() => this.start(), afterMs).unref();
  }

  /** Resolves when the step under way has ended, which may be never if the server is away. */
  end(): Promise<void> | undefined {
    this.hasEnded = true;
    this.timer?.close();
    return this.running;
  }

  /** Brings in all that the server has changed so far. */
  async catchUp(): Promise<void> {
    const { follower, downloads, merge, store, layout, standIn, room } = this.parts;
    if (standIn.isInCharge) {
      await follower.catchUp();
      store.transactions.lazily(() => {
        for (const file of store.files.listed('unconfirmed'))
          if (file.state & CHANGED_HERE) store.files.save(file, State.wanted);
      });
    }
    await this.scan();
    const isNews = (file: StoredFile): boolean => !this.isFirstDownload(file) && room.admits(file);
    // Without changes here, the store can tell a first download itself, and need not read out each one.
    const unfilled = store.hasChanges
      ? []
      : layout.pins.filter((pin) => !pin.wasComplete).map(({ id }) => id);
    for (let left = FETCHES_PER_MERGE; left > 0 && (await downloads.fetch(isNews, { unfilled })); left--)
      await this.scan();
    if (merge.isDue) await this.whilePaused(() => merge.run());
    await this.scan();
    this.scans++;
  }

  giveUp(name: StoredName, reason: string): Promise<void> {
    return this.whilePaused(() => this.parts.merge.giveUp(name, reason));
  }

  /** For a device that has lost the right to make its changes. Programs pause until the server is in charge. */
  async giveUpAll(why: string): Promise<void> {
    const { standIn, merge } = this.parts;
    standIn.pause('delivery');
    await this.whilePaused(() => merge.giveUpAll(`the server refused it: ${why}`));
  }

  private start(): void {
    const { standIn, downloads, clock, onIdle } = this.parts;
    this.wakesAt = Infinity;
    this.isDue = false;
    this.running = this.work()
      .then(
        () => this.onSuccess(),
        (error: unknown) => this.onFailure(error),
      )
      .then((retryMs) => {
        this.running = undefined;
        standIn.resume('delivery');
        const nextMs =
          retryMs ?? (this.isDue ? GATHER_MS : downloads.nextDueAt - clock.now() + GATHER_MS + 1);
        if (nextMs !== Infinity) this.wake(nextMs);
        if (!this.hasEnded) onIdle();
      });
  }

  private onSuccess(): undefined {
    if (!this.parts.link.connected) return;
    this.problem = null;
    this.retryMs = 0;
  }

  /** Returns how long to wait before the next try. */
  private onFailure(error: unknown): number {
    const { link, log } = this.parts;
    if (this.hasEnded || (isLinkFailure(error) && !link.connected)) return Infinity;
    // A path goes stale whenever the server moves a directory, and the next try has the new one.
    const mayPass = isLinkFailure(error) || (hasCode(error, 'ESTALE') && this.retryMs === 0);
    this.retryMs = Math.min(Math.max(2 * this.retryMs, FIRST_RETRY_MS), LAST_RETRY_MS);
    const problem = mayPass ? '' : this.describe(error);
    if (problem !== '' && problem !== this.problem) log.warn(problem);
    this.problem = problem || null;
    return this.retryMs;
  }

  private describe(error: unknown): string {
    if (error instanceof Setback) return error.message;
    if (error instanceof StoreFailure) return this.parts.room.describe(error);
    if (error instanceof FsError) return `the server cannot serve the pins (${error.code}): see its log`;
    if (typeof (error as { code?: unknown }).code === 'string')
      return `cannot keep a conflict in stateDir (${(error as { code: string }).code}), so the delivery waits: make room there`;
    return `the pins have failed unexpectedly, please report it: ${(error as Error).stack}`;
  }

  private async work(): Promise<void> {
    const { link, courier, store, standIn, downloads, room, greet, handBack, delivery } = this.parts;
    if (!link.connected || !(await greet())) return;
    await courier.finishEarlier();
    // A resumed session may have lost locks, and the store must still be in charge when the server says so.
    if (standIn.isInCharge && !this.hasWorkToDeliver) await this.parts.follower.catchUp();
    if (standIn.isInCharge && !this.hasWorkToDeliver) await handBack();
    await this.catchUp();
    if (standIn.isInCharge) await this.deliver();
    if (standIn.isInCharge) return;
    await delivery().removeTemporaries();
    if (await downloads.fetch((file) => room.admits(file), { forMs: FILL_MS, unfilled: [...room.onTrial] }))
      this.isDue = true;
    store.transactions.commit();
  }

  private get hasWorkToDeliver(): boolean {
    const { store } = this.parts;
    return store.hasChanges || store.hasDoubts;
  }

  private isFirstDownload(file: StoredFile): boolean {
    const pin = this.parts.layout.pins.find(({ id }) => id === file.pin);
    return !pin?.wasComplete && (file.state & State.lacking) !== 0 && latestOf(file) === file.mine;
  }

  private async scan(): Promise<void> {
    const { follower, store, layout, greet } = this.parts;
    do {
      if (this.hasEnded || !(await greet())) throw new Setback();
      if (this.losses !== store.transactions.losses) follower.restart();
      this.losses = store.transactions.losses;
      await follower.scan();
      store.transactions.lazily(() => layout.arrange());
    } while (!follower.isUpToDate);
  }

  private async whilePaused(work: () => Promise<void>): Promise<void> {
    const { standIn, onMerged } = this.parts;
    standIn.pause('merge');
    try {
      await work();
    } finally {
      if (standIn.isInCharge) onMerged();
      standIn.resume('merge');
    }
  }

  /** Programs go on working while most of it is sent. They pause only for the last pass, so that it has an end. */
  private async deliver(): Promise<void> {
    const { store, standIn, link, delivery, handBack } = this.parts;
    this.isHurried = false;
    if (this.parts.isReader()) await this.giveUpAll('this device may only read');
    for (let before = Infinity; this.hasWorkToDeliver;) {
      if (!link.connected) return;
      const { files, bytes } = store.undelivered;
      const left = files * FILE_BYTES + bytes;
      const hasStalled = left > before * LEAST_PROGRESS;
      const hurries: boolean = hasStalled && bytes > LONG_PAUSE_BYTES && !this.isHurried;
      const isLast = left < LAST_PASS_BYTES || (hasStalled && !hurries);
      this.isHurried ||= hurries;
      before = left;
      if (isLast) standIn.pause('delivery');
      const hasProgressed = await delivery().pass();
      if (hasProgressed) this.stuckTries = 0;
      if (this.hasWorkToDeliver) await this.catchUp();
      if (!hasProgressed && isLast && store.hasChanges) await this.onStuck();
    }
    if (link.connected) await handBack();
  }

  private async onStuck(): Promise<void> {
    const { names, files } = this.parts.store;
    if (++this.stuckTries < STUCK_TRIES) throw new Setback();
    const [file] = [...files.listed('changed')].filter(({ id }) => names.of(id, 'mine').length > 0);
    const [name = file && names.of(file.id, 'mine')[0]] = names.changedBy('mine');
    if (name) await this.giveUp(name, 'it could not be delivered');
  }
}
