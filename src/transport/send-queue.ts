// Feeds a socket one moderate write at a time. Left to itself, Node would join all waiting buffers
// into a fresh one, and TLS would hold an encrypted copy of the lot.
import type { Socket } from 'node:net';
import type { Clock, Timer } from '../platform/clock';
import type { EncodedFrame } from '../protocol/frame';

/**
 * When a small frame leaves: `now` if no other is likely to follow, with the others of `this turn` of the event loop,
 * or `soon`, within HOLD_MS, if nobody waits for it yet.
 */
export type Leaves = 'now' | 'this turn' | 'soon';

const JOIN_BELOW_BYTES = 32 * 1024;
const WRITE_BYTES = 144 * 1024;
const HOLD_MS = 2;
/** TLS keeps a buffer as large as a connection's largest write, so many connections make smaller ones. */
const ALL_TLS_BUFFERS_BYTES = 8 * 1024 * 1024;
const TLS_RECORD_BYTES = 16 * 1024;

let tlsSockets = 0;

function bytesPerWrite(): number {
  const records = Math.floor(ALL_TLS_BUFFERS_BYTES / TLS_RECORD_BYTES / tlsSockets);
  return Math.min(Math.max(records, 1) * TLS_RECORD_BYTES, WRITE_BYTES);
}

export class SendQueue {
  /** Bytes that the kernel has not taken yet. */
  backlog = 0;
  private readonly waiting: Buffer[] = [];
  private writing = false;
  private scheduled = false;
  private holding: Timer | undefined;
  private ending = false;

  constructor(
    private readonly socket: Socket,
    private readonly clock: Clock,
  ) {
    if (!('encrypted' in socket) || socket.destroyed) return;
    tlsSockets++;
    socket.once('close', () => tlsSockets--);
  }

  add({ head, tail, length }: EncodedFrame, leaves: Leaves): void {
    this.waiting.push(head);
    if (tail) this.waiting.push(tail);
    this.backlog += length;
    if (leaves === 'now' || length >= JOIN_BELOW_BYTES || this.backlog >= WRITE_BYTES) return this.flush();
    if (leaves === 'soon') {
      this.holding ??= this.clock.setTimeout(() => this.flush(), HOLD_MS);
      return;
    }
    if (this.scheduled) return;
    this.scheduled = true;
    this.clock.setImmediate(() => {
      this.scheduled = false;
      this.flush();
    });
  }

  flush(): void {
    this.holding?.close();
    this.holding = undefined;
    if (this.writing || this.socket.destroyed || this.socket.writableEnded) return;
    const next = this.takeNext();
    if (!next) {
      if (this.ending) this.socket.end();
      return;
    }
    this.writing = true;
    this.socket.write(next, () => {
      this.writing = false;
      this.backlog -= next.length;
      this.flush();
    });
  }

  end(): void {
    this.ending = true;
    this.flush();
  }

  private takeNext(): Buffer | undefined {
    const { waiting } = this;
    const most = bytesPerWrite();
    const [first] = waiting;
    if (first && first.length > most) {
      waiting[0] = first.subarray(most);
      return first.subarray(0, most);
    }
    let count = 0;
    let bytes = 0;
    for (const { length } of waiting) {
      if (length >= JOIN_BELOW_BYTES || bytes >= most) break;
      count++;
      bytes += length;
    }
    return count < 2 ? waiting.shift() : Buffer.concat(waiting.splice(0, count), bytes);
  }
}
