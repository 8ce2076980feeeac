// Many deadlines on one timer, for those that are nearly always cancelled. Starting and cancelling a timer for each
// would cost more than opening a cached file does.
import type { Clock, Timer } from './clock';

export class Deadlines<T> {
  private readonly dueAt = new Map<T, number>();
  private timer: Timer | undefined;
  private wakeAt = Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly onDue: (item: T) => void,
  ) {}

  set(item: T, delayMs: number): void {
    const at = this.clock.now() + delayMs;
    this.dueAt.set(item, at);
    this.wakeBy(at);
  }

  delete(item: T): void {
    this.dueAt.delete(item);
  }

  private wakeBy(at: number): void {
    if (at >= this.wakeAt) return;
    this.timer?.close();
    this.wakeAt = at;
    this.timer = this.clock.setTimeout(() => this.wake(), Math.max(Math.ceil(at - this.clock.now()), 0));
  }

  private wake(): void {
    // A timer may fire a fraction of a millisecond early.
    const now = Math.max(this.clock.now(), this.wakeAt);
    this.wakeAt = Infinity;
    for (const [item, at] of this.dueAt) {
      if (at > now) this.wakeBy(at);
      else if (this.dueAt.delete(item)) this.onDue(item);
    }
  }
}
