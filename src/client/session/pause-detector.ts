import type { Clock } from '../../platform/clock';
import type { Pulse } from './pulse';

const ASLEEP_AFTER_MS = 3000;

/** Notices when this process has not been running: stopped, frozen, or in a paused virtual machine. */
export class PauseDetector {
  private wokeAt = -Infinity;
  private lastTick: number;

  constructor(
    private readonly clock: Clock,
    pulse: Pulse,
  ) {
    this.lastTick = clock.now();
    pulse.add(() => this.tick());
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
