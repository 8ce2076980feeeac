const TICK_MS = 1000;
const ASLEEP_AFTER_MS = 3 * TICK_MS;

/** Notices when this process has not been running: stopped, frozen, or in a paused virtual machine. */
export class Wakefulness {
  private wokeAt = -Infinity;
  private lastTick = performance.now();

  constructor() {
    setInterval(() => this.tick(), TICK_MS).unref();
  }

  get awakeSince(): number {
    this.tick();
    return this.wokeAt;
  }

  private tick(): void {
    const now = performance.now();
    if (now - this.lastTick > ASLEEP_AFTER_MS) this.wokeAt = now;
    this.lastTick = now;
  }
}
