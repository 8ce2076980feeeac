// Whether looking for data pays, on the end that receives it. It keeps an account of time: each search is charged what
// it took, and credited what the link would have taken for the bytes that it found. A small allowance comes on top, for
// searches that find nothing. While the account is overdrawn, data crosses the link whole.
import type { Clock } from '../platform/clock';
import { Rate } from '../platform/rate';

const MB_PER_SECOND = 1000;
/** Until the link has been measured, it is taken for Wi-Fi. */
const ASSUMED_LINK_RATE = 12 * MB_PER_SECOND;
/** Beyond this the processors set the pace and not the link, and a sketch costs them no less than the data does. */
const FASTEST_LINK_RATE = 60 * MB_PER_SECOND;
const ASSUMED_WORK = { bytes: 2 * 2 ** 20, ms: 4 };
const WORK_SPAN_BYTES = 32 * 2 ** 20;

/** The allowance, as a share of all time. It is highest where searching is a hundred times as fast as the link. */
const SHARE = { least: 0.025, most: 0.5, perSpeedRatio: 1 / 200 };
/** The allowance is saved up for this long. */
const SAVING_MS = 500;
const MOST_EARNED_MS = 2000;
/** One wait for a disk to spin up must not rule out the rest of a file. */
const MOST_DEBT_MS = 50;
const LONGEST_SEARCH_MS = 200;
const PAUSE_ON_FAST_LINK_MS = 1000;

export interface Work {
  tookMs: number;
  readBytes: number;
  savedBytes: number;
}

export class Effort {
  private readonly speed = new Rate(WORK_SPAN_BYTES);
  private creditMs = 0;
  /** The part of the credit that found data has brought in. */
  private earnedMs = 0;
  private creditedAt = -Infinity;

  /** `measuredRate` is that at which data arrives here, in bytes a millisecond. */
  constructor(
    readonly clock: Clock,
    private readonly measuredRate: () => number | undefined,
  ) {
    this.speed.add(ASSUMED_WORK.bytes, ASSUMED_WORK.ms);
  }

  get isLinkMeasured(): boolean {
    return this.measuredRate() !== undefined;
  }

  get isWorthwhile(): boolean {
    return this.pauseMs === 0;
  }

  /** How long it will be until searching is worth another try. */
  get pauseMs(): number {
    if (this.linkRate > FASTEST_LINK_RATE) return PAUSE_ON_FAST_LINK_MS;
    return Math.ceil(Math.max(-this.spareMs, 0) / this.share);
  }

  /** Negative while the account is overdrawn. */
  get spareMs(): number {
    const { share } = this;
    const now = this.clock.now();
    this.creditMs = Math.min(
      this.creditMs + share * (now - this.creditedAt),
      this.earnedMs + share * SAVING_MS,
    );
    this.creditedAt = now;
    return this.creditMs;
  }

  linkMsFor(bytes: number): number {
    return bytes / this.linkRate;
  }

  record({ tookMs, readBytes, savedBytes }: Work): void {
    const gainMs = this.linkMsFor(savedBytes) - tookMs;
    this.creditMs = Math.max(this.spareMs + gainMs, -MOST_DEBT_MS);
    this.earnedMs = Math.min(Math.max(this.earnedMs + gainMs, 0), MOST_EARNED_MS);
    this.speed.add(readBytes, Math.min(tookMs, LONGEST_SEARCH_MS));
  }

  /** For work that only prepares a search. */
  charged<T>(work: () => T): T {
    const startedAt = this.clock.now();
    const result = work();
    this.record({ tookMs: this.clock.now() - startedAt, readBytes: 0, savedBytes: 0 });
    return result;
  }

  private get linkRate(): number {
    return this.measuredRate() ?? ASSUMED_LINK_RATE;
  }

  private get share(): number {
    const wanted = (SHARE.perSpeedRatio * this.speed.bytesPerMs) / this.linkRate;
    return Math.min(Math.max(wanted || 0, SHARE.least), SHARE.most);
  }
}
