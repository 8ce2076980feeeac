// How hard to compress what is sent over one connection. Where the link sets the pace, this thread has time to spare,
// and the level rises. Where compressing or other work sets it, the level falls, and then plain sending is tried
// and kept for as long as it is faster.
import type { Clock } from '../platform/clock';

const LEVELS = [1, 3, 6] as const;
/** Each decision rests on this much data, which is more than the queues at the start of a transfer hold. */
const SPAN_BYTES = 2 * 1024 * 1024;
/** A program waits for a small frame that travels alone, and a higher level would cost more time than it saves. */
const SMALL_FRAME_BYTES = 32 * 1024;
const SPARE_BELOW_SHARE = 0.12;
const BUSY_ABOVE_SHARE = 0.3;
/** A thread that waits for less of its time than this is not held up by the link. */
const LEAST_IDLE_SHARE = 0.25;
/** A longer silence is no part of a transfer, and says nothing about the link. */
const PAUSE_MS = 100;
const MOST_SPANS_BETWEEN_TRIALS = 32;

export class CompressionEffort {
  private step = 0;
  private span = { bytes: 0, elapsedMs: 0, workMs: 0 };
  private lastAt = -Infinity;
  private idleBeforeSpanMs = 0;
  /** Set while sending plain: the time that a span took with compression. */
  private plainMustBeatMs: number | undefined;
  private spansUntilTrial = 0;
  private spansBetweenTrials = 1;

  constructor(private readonly clock: Clock) {}

  /** The level for the next frame, or undefined to send it plain. */
  levelFor(bytes: number, isAlone = false): number | undefined {
    this.count(bytes);
    return this.plainMustBeatMs === undefined
      ? LEVELS[isAlone && bytes < SMALL_FRAME_BYTES ? 0 : this.step]
      : undefined;
  }

  onWork(tookMs: number): void {
    this.span.workMs += tookMs;
  }

  private count(bytes: number): void {
    const { span } = this;
    const now = this.clock.now();
    span.elapsedMs += Math.min(now - this.lastAt, PAUSE_MS);
    this.lastAt = now;
    span.bytes += bytes;
    const isPlainSlower = span.elapsedMs > (this.plainMustBeatMs ?? Infinity);
    if (!isPlainSlower && span.bytes < SPAN_BYTES) return;
    const idleMs = this.clock.idleMs() - this.idleBeforeSpanMs;
    this.idleBeforeSpanMs += idleMs;
    this.span = { bytes: 0, elapsedMs: 0, workMs: 0 };
    if (isPlainSlower) this.compressAgain();
    else if (this.plainMustBeatMs !== undefined) this.spansBetweenTrials = 1;
    else if (idleMs < span.elapsedMs * LEAST_IDLE_SHARE) this.lower(span.elapsedMs);
    else this.adjust(span.workMs / Math.max(span.elapsedMs, 1), span.elapsedMs);
  }

  private compressAgain(): void {
    this.plainMustBeatMs = undefined;
    this.spansUntilTrial = this.spansBetweenTrials;
    this.spansBetweenTrials = Math.min(2 * this.spansBetweenTrials, MOST_SPANS_BETWEEN_TRIALS);
  }

  private adjust(busyShare: number, elapsedMs: number): void {
    if (busyShare < SPARE_BELOW_SHARE) this.step = Math.min(this.step + 1, LEVELS.length - 1);
    else if (busyShare > BUSY_ABOVE_SHARE) this.lower(elapsedMs);
  }

  private lower(elapsedMs: number): void {
    if (this.step > 0) this.step--;
    else if (this.spansUntilTrial-- <= 0) this.plainMustBeatMs = elapsedMs;
  }
}
