// What becomes of a session while its client is away, and when it returns.
import type { Clock, Timer } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import type { Locks } from '../locks/locks';
import type { Handle } from './handles';
import type { RequestQueue } from './request-queue';

export interface SleepListener {
  /** The grace time is over, and the locks have been let go. */
  onAsleep(): void;
  /** Runs before any request of the client that has returned. */
  onLocksLost(handles: Handle[]): void;
  onExpired(): void;
}

export class Sleep {
  leftAt = 0;
  isAsleep = false;
  private timer: Timer | undefined;
  /** Set from the end of the grace time to the client's return. Calling it ends the sleep. */
  private wake: (() => void) | undefined;
  private lastSleep: Promise<void> = Promise.resolve();
  private ended = false;

  constructor(
    private readonly requests: RequestQueue,
    private readonly locks: Locks,
    private readonly clock: Clock,
    private readonly listener: SleepListener,
  ) {}

  onLeaving(): void {
    this.leftAt = this.clock.now();
    this.timer?.close();
    this.timer = this.clock.setTimeout(() => {
      this.timer = this.clock.setTimeout(() => this.listener.onExpired(), LIMITS.sleepMs - LIMITS.graceMs);
      const woken = new Promise<void>((resolve) => (this.wake = resolve));
      this.lastSleep = this.lastSleep.then(() => this.sleepUntil(woken));
    }, LIMITS.graceMs);
  }

  onReturn(): void {
    this.timer?.close();
    this.wake?.();
    this.wake = undefined;
    this.isAsleep = false;
  }

  /** Settles once no release or retaking of locks is in flight. */
  end(): Promise<void> {
    this.ended = true;
    this.onReturn();
    return this.lastSleep;
  }

  private async sleepUntil(woken: Promise<void>): Promise<void> {
    // Wait for running requests first: a write that is stuck on the disk must land under its lock.
    const isIdle = await Promise.race([woken.then(() => false), this.requests.hold().then(() => true)]);
    if (isIdle) {
      await this.locks.letGo();
      this.isAsleep = this.wake !== undefined;
      if (this.isAsleep) this.listener.onAsleep();
      await woken;
      if (!this.ended) await this.takeLocksAgain();
    }
    this.requests.letGo();
  }

  private async takeLocksAgain(): Promise<void> {
    const lost = await this.locks.takeAgain();
    if (lost.length > 0) this.listener.onLocksLost(lost);
  }
}
