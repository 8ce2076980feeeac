// What the store remembers of its server, and the time by that server's clock.
import type { Clock } from '../../platform/clock';
import type { Time } from '../../protocol/codec';
import type { PinStore, ServerFacts, StoredFile } from '../pin-store/pin-store';

/** Lets a count hold a difference that may be negative. */
export const AHEAD_BIAS_MS = 2 ** 50;
/** The times that a kernel gives to files lag behind its clock by up to this much. */
const KERNEL_TICK_MS = 10;
const MICROSECONDS = 1_000_000;

export class Facts {
  private lastStamp = 0;

  constructor(
    private readonly store: PinStore,
    private readonly clock: Clock,
    public known: ServerFacts,
    /** The latest time that the server has given to any file. */
    private readonly latestChange: () => Time,
  ) {}

  get nowMs(): number {
    return this.clock.wallMs() + this.known.aheadMs - AHEAD_BIAS_MS;
  }

  /** How long ago the file was last changed. */
  ageMsOf({ mine: { attr } }: StoredFile): number {
    return this.nowMs - Number(attr.ctime.seconds) * 1000 - attr.ctime.nanoseconds / 1e6;
  }

  update(changed: Partial<ServerFacts>): void {
    this.known = { ...this.known, ...changed };
    this.store.transactions.now(() => (this.store.server = this.known));
  }

  /** Each is later than the last, so that `make` sees what was written when. */
  nextTime(): Time {
    const now = Math.floor((this.nowMs - KERNEL_TICK_MS) * 1000);
    const { seconds, nanoseconds } = this.latestChange();
    // Anything far ahead comes from before the clock was set back.
    const recent = [this.lastStamp, Number(seconds) * MICROSECONDS + Math.ceil(nanoseconds / 1000)].filter(
      (time) => time < now + 60 * MICROSECONDS,
    );
    const stamp = (this.lastStamp = Math.max(now, ...recent.map((time) => time + 1)));
    return { seconds: BigInt(Math.floor(stamp / MICROSECONDS)), nanoseconds: (stamp % MICROSECONDS) * 1000 };
  }
}
