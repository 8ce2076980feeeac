// How fast the link brings data to this end. A frame is always sent in one go, so the time between two of its chunks is
// the link's own, with no round trip or pause of the sender in it.
import { Rate } from '../platform/rate';

const SPAN_BYTES = 1024 * 1024;
const LEAST_BYTES = 64 * 1024;
/** A longer gap is an outage. */
const LONGEST_GAP_MS = 250;

export class ArrivalRate {
  private readonly rate = new Rate(SPAN_BYTES);
  private frame = { bytes: 0, ms: 0 };

  /** Counts data at its size before compression. Undefined until enough has come. */
  get bytesPerMs(): number | undefined {
    return this.rate.bytes < LEAST_BYTES ? undefined : this.rate.bytesPerMs;
  }

  /** For each chunk but the first of a frame. */
  onMoreOfFrame(bytes: number, afterMs: number): void {
    this.frame.bytes += bytes;
    this.frame.ms += Math.min(afterMs, LONGEST_GAP_MS);
  }

  onFrame(expansion: number): void {
    const { bytes, ms } = this.frame;
    if (bytes === 0) return;
    this.rate.add(bytes * expansion, ms);
    this.frame = { bytes: 0, ms: 0 };
  }
}
