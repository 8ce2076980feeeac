// One direction of one relayed connection: a queue of chunks, each with its time of arrival.
import { now, setAlarm } from './relay-alarm.mjs';

const END = Symbol('end');
const RESET = Symbol('reset');
/** What a bottleneck router holds before the sender has to wait. */
const ROUTER_QUEUE_MS = 20;
const PACKET_BYTES = 1448;
/** Well above the bandwidth-delay product of loopback at any delay used here. */
const MAX_HELD_BYTES = 64 << 20;
/** Chunks due this close together share one wake-up. It also offsets the relay's own two hops. */
const SLACK_MS = 0.12;

export class Lane {
  #queue = [];
  #heldBytes = 0;

  /**
   * `wire` is what the lanes of one direction share: delayMs, bytesPerMs, freeAt, stalled and
   * pieceSize. `stamp(chunk)` marks a chunk as it enters and `arrived(mark)` sees it leave.
   */
  constructor(source, sink, wire, { stamp, arrived }) {
    Object.assign(this, { source, sink, wire, stamp, arrived, abandoned: false });
    source.on('data', (chunk) => this.#accept(chunk));
    source.on('end', () => this.#acceptLast(END));
    source.on('error', () => this.#acceptLast(RESET));
    sink.on('drain', this.pump);
  }

  #accept(chunk) {
    const { wire } = this;
    const mark = this.stamp(chunk);
    const time = now();
    for (let start = 0; start < chunk.length;) {
      const data = chunk.subarray(start, start + this.#nextPieceSize(chunk.length - start));
      start += data.length;
      wire.freeAt = Math.max(wire.freeAt, time) + data.length / wire.bytesPerMs;
      this.#queue.push({ data, mark, due: wire.freeAt + wire.delayMs });
    }
    this.#heldBytes += chunk.length;
    this.pump();
  }

  #nextPieceSize(remaining) {
    const { pieceSize, bytesPerMs } = this.wire;
    const oneMillisecond = Math.max(PACKET_BYTES, Math.floor(bytesPerMs));
    return Math.min(pieceSize?.(remaining) ?? remaining, oneMillisecond);
  }

  #acceptLast(data) {
    this.#queue.push({ data, due: Math.max(this.wire.freeAt, now()) + this.wire.delayMs });
    this.pump();
  }

  pump = (reachedTime = 0) => {
    if (this.sink.destroyed) {
      this.#queue = [];
      this.source.resume();
      return;
    }
    const time = Math.max(now(), reachedTime);
    if (!this.wire.stalled && !this.abandoned) this.#deliver(time);
    const backlog = this.wire.freeAt - time > ROUTER_QUEUE_MS && this.#queue.length > 0;
    const blocked = this.sink.writableNeedDrain && this.wire.delayMs === 0;
    if (backlog || blocked || this.#heldBytes > MAX_HELD_BYTES) this.source.pause();
    else this.source.resume();
  };

  #deliver(time) {
    const splitting = this.wire.pieceSize !== undefined;
    let count = 0;
    this.sink.cork();
    while (count < this.#queue.length && !this.sink.writableNeedDrain) {
      if (this.#queue[count].due - SLACK_MS > time) {
        setAlarm(this.pump, this.#queue[count].due - SLACK_MS);
        break;
      }
      this.#send(this.#queue[count++]);
      if (splitting) {
        // Without a gap the receiver would read the pieces as one.
        if (count < this.#queue.length) setAlarm(this.pump, time + SLACK_MS);
        break;
      }
    }
    this.#queue.splice(0, count);
    this.sink.uncork();
  }

  #send({ data, mark }) {
    if (data === END) this.sink.end();
    else if (data === RESET) this.sink.destroySoon();
    else {
      this.#heldBytes -= data.length;
      this.arrived(mark);
      this.sink.write(data);
    }
  }
}
