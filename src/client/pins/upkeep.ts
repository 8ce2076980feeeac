// What the pins do by the clock: commits, chores, and a poll each minute for what no notice tells of.
import type { Clock, Timer } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { LIMITS } from '../../protocol/limits';
import { State, StoreFailure } from '../pin-store/pin-store';
import type { HeldStore } from '../pin-store/stores';
import type { LinkState } from '../remote/remote';
import type { Facts } from './facts';
import type { Follower } from './follower';
import type { Housekeeping } from './housekeeping';
import type { Reconciler } from './reconciler';
import type { Room } from './room';
import type { StoreStandIn } from './stand-in';

/** What the mirror has stored survives a kill after this long. */
const COMMIT_MS = 10;
/** Chores leave this long for programs between two slices. */
const CHORE_PAUSE_MS = 8;
const POLL_MS = 60_000;
const RECHECK_AFTER_FAILURE_MS = 10_000;

export interface UpkeepParts {
  held: HeldStore;
  facts: Facts;
  follower: Follower;
  housekeeping: Housekeeping;
  reconciler: Reconciler;
  room: Room;
  standIn: StoreStandIn;
  link: LinkState;
  clock: Clock;
  log: Log;
  isGreeted: () => boolean;
  onStoreFailure: (failure: StoreFailure) => void;
}

export class Upkeep {
  /** Set it after a change of the store. The chores then run at the next pulse. */
  hasChores = true;
  private readonly pulse: Pick<Timer, 'close'>;
  private commitTimer: Timer | undefined;
  private choreTimer: Timer | undefined;
  private usedAt = -Infinity;
  private polledAt = 0;
  private hasEnded = false;

  constructor(private readonly parts: UpkeepParts) {
    this.pulse = parts.link.pulse.add(() => this.onPulse());
  }

  stop(): void {
    this.hasEnded = true;
    for (const timer of [this.pulse, this.commitTimer, this.choreTimer]) timer?.close();
  }

  onUsed(): void {
    this.usedAt = this.parts.clock.now();
  }

  commitSoon(): void {
    this.hasChores = true;
    this.commitTimer ??= this.parts.clock.setTimeout(() => {
      this.commitTimer = undefined;
      this.safely(() => undefined, 'now');
    }, COMMIT_MS);
  }

  /** For background work in the store. After a failure, the reconciler checks everything again. */
  safely<T>(work: () => T, when: 'now' | 'lazily' = 'lazily'): T | undefined {
    const { held, reconciler, onStoreFailure } = this.parts;
    try {
      return held.store.transactions[when](work);
    } catch (error) {
      if (!(error instanceof StoreFailure)) throw error;
      onStoreFailure(error);
      reconciler.wake(RECHECK_AFTER_FAILURE_MS);
      return undefined;
    }
  }

  /** Starts `cacheDir` afresh if it was removed. Without the server, the removed files still serve. */
  checkCacheDirectory(): void {
    const { held, standIn, reconciler, housekeeping } = this.parts;
    if (!held.store.databases.cache.isRemoved || standIn.isInCharge || !reconciler.isIdle) return;
    this.safely(() => undefined, 'now');
    held.reopenCache();
    housekeeping.startAudit();
    this.hasChores = true;
  }

  private onPulse(): void {
    const { clock, link, isGreeted } = this.parts;
    if (this.hasChores && !this.choreTimer) this.runChores();
    if (clock.now() - this.polledAt >= POLL_MS && link.connected && isGreeted()) this.poll();
  }

  private poll(): void {
    const { held, clock, room, follower, reconciler } = this.parts;
    const { files } = held.store;
    this.polledAt = clock.now();
    this.checkCacheDirectory();
    let isDue = room.problem !== null || files.hasAny('wanted');
    // Polling would keep the server's disk awake, so it ends with the mount's use.
    if (clock.now() - this.usedAt < LIMITS.renewalMs)
      for (const dir of follower.unwatched) {
        follower.visit(dir, true);
        isDue = true;
      }
    if (files.hasAny('unconfirmed')) isDue = this.safely(() => this.confirmOld()) === true || isDue;
    if (isDue) reconciler.wake();
  }

  /** Has the server confirm what this mount wrote, once any further change would show in the file's times. */
  private confirmOld(): boolean {
    const { held, facts } = this.parts;
    const { files } = held.store;
    let hasAny = false;
    for (const file of files.listed('unconfirmed')) {
      if (facts.ageMsOf(file) < LIMITS.timesReliableAfterMs || file.state & (State.unnamed | State.wanted))
        continue;
      files.save(file, State.wanted);
      hasAny = true;
    }
    return hasAny;
  }

  private runChores(): void {
    const { held, housekeeping, clock, log, onStoreFailure } = this.parts;
    const { store } = held;
    this.choreTimer = undefined;
    this.hasChores = false;
    const onFailure = (error: unknown): void => {
      if (error instanceof StoreFailure) onStoreFailure(error);
      else if (!this.hasEnded) log.error(`a chore of the pins has failed: ${String(error)}`);
    };
    try {
      if (housekeeping.runSlice())
        this.choreTimer = clock.setTimeout(() => this.runChores(), CHORE_PAUSE_MS).unref();
    } catch (error) {
      onFailure(error);
    }
    if (this.choreTimer) return;
    this.hasChores = store.blocks.hasUnused;
    // This also bounds what a power cut can take of changes that no program has synced.
    store.transactions
      .sync()
      .then(() => (this.hasEnded ? undefined : housekeeping.freeUnused()))
      .catch(onFailure);
  }
}
