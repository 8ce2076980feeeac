// Limits the bytes in flight that no program waits for yet. Too few leave the link idle; too many
// queue up in front of what a program does wait for. Twice the link's own capacity is the balance.
//
// Data that crosses as a sketch gets a window of its own, since it would make the link seem far faster than it is.
import type { Clock } from '../../platform/clock';
import type { LinkState } from './remote';

const MIN_BYTES = 128 * 1024;
/** With less, the batches of sketches would be small, and cost the server more than whole data. */
const MIN_SKETCHED_BYTES = 1024 * 1024;
/** All of it may have to cross the link after all, in one frame. */
const MAX_SKETCHED_REQUEST_BYTES = 512 * 1024;
const FIRST_BYTES = 512 * 1024;
const MAX_BYTES = 8 * 1024 * 1024;
/** Allows for the time that both ends spend on a request, compression included. */
const WORK_MS = 5;

export class Window {
  size: number;
  private readonly leastSize: number;
  private inFlight = 0;
  private delivered = 0;
  private waiters: (() => void)[] = [];

  constructor(
    private readonly link: LinkState,
    private readonly clock: Clock,
    private readonly carries: 'data' | 'sketches' = 'data',
  ) {
    this.leastSize = carries === 'data' ? MIN_BYTES : MIN_SKETCHED_BYTES;
    this.size = Math.max(FIRST_BYTES, this.leastSize);
  }

  get hasRoom(): boolean {
    return this.inFlight < this.size;
  }

  /** The most for one request. With two in flight, the link stays busy while the first is answered. */
  get requestBytes(): number {
    return this.carries === 'data' ? 2 ** Math.floor(Math.log2(this.size / 2)) : MAX_SKETCHED_REQUEST_BYTES;
  }

  /** Undefined if there is room now. */
  room(): Promise<void> | undefined {
    return this.hasRoom ? undefined : new Promise<void>((resolve) => this.waiters.push(resolve));
  }

  /** Starts the transfer once there is room. */
  async run<T>(bytes: number, start: () => Promise<T>): Promise<T> {
    while (!this.hasRoom) await this.room();
    return this.track(bytes, start());
  }

  track<T>(bytes: number, transfer: Promise<T>): Promise<T> {
    const startedAt = this.clock.now();
    const deliveredBefore = this.delivered;
    this.inFlight += bytes;
    const finish = (): void => {
      this.inFlight -= bytes;
      this.delivered += bytes;
      this.adapt(this.delivered - deliveredBefore, this.clock.now() - startedAt);
      if (this.hasRoom) for (const wake of this.waiters.splice(0)) wake();
    };
    transfer.then(finish, finish);
    return transfer;
  }

  private adapt(bytes: number, tookMs: number): void {
    const allowedMs = 2 * (this.link.baseRoundTripMs + WORK_MS);
    const fitting = (bytes / tookMs) * allowedMs;
    // A low rate without delay only means that little was asked for.
    if (fitting > this.size) this.size = Math.min(fitting, MAX_BYTES);
    else if (tookMs > allowedMs) this.size = Math.max(fitting, this.size * 0.8, this.leastSize);
  }
}
