import type { Clock } from '../../platform/clock';

const TICK_MS = 1000;
const ASLEEP_AFTER_MS = 3 * TICK_MS;

/** Notices when this process has not been running: stopped, frozen, or in a paused virtual machine. */
export class PauseDetector {
  private wokeAt = -Infinity;
  private lastTick: number;

  constructor(private readonly clock: Clock) {
    this.lastTick = clock.now();
    clock.setInterval(() => this.tick(), TICK_MS).unref();
  }

  get awakeSince(): number {
    this.tick();
    return this.wokeAt;
  }

  private tick(): void {
    const now = this.clock.now();
    if (now - this.lastTick > ASLEEP_AFTER_MS) this.wokeAt = now;
    this.lastTick = now;
  }
}
