import type { Clock, Timer } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';

/**
 * Runs the client's chores at least once a second. While there is a connection they share the heartbeat's
 * wake-up, so an idle mount needs no other.
 */
export class Pulse {
  private readonly chores = new Set<() => void>();
  /** Stands in for the heartbeat, until a connection's first. */
  private timer: Timer | undefined;

  constructor(private readonly clock: Clock) {
    this.onDisconnected();
  }

  add(chore: () => void): Pick<Timer, 'close'> {
    this.chores.add(chore);
    return { close: () => this.chores.delete(chore) };
  }

  onHeartbeat(): void {
    this.timer?.close();
    this.timer = undefined;
    this.run();
  }

  onDisconnected(): void {
    if (this.timer) return;
    this.timer = this.clock.setInterval(() => this.run(), LIMITS.heartbeatMs).unref();
    // The next heartbeat may have been all but due.
    this.run();
  }

  private run(): void {
    for (const chore of this.chores) chore();
  }
}
