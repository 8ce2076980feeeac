// Starts a session's requests in the order sent. A write finishes before the next request starts,
// so no late write disturbs a later truncate or time; reads, syncs and lock waits block nothing.
import { ProtocolError } from '../../protocol/errors';
import type { EncodedFrame, Frame } from '../../protocol/frame';
import { LIMITS } from '../../protocol/limits';
import { OPERATIONS } from '../../protocol/operations';

const MAX_DISK_READS = 8;
const TURN_MS = 5;

export interface Executor {
  /** Whether there is room for another reply. */
  hasRoom(): boolean;
  execute(frame: Frame): EncodedFrame | Promise<EncodedFrame>;
  onReply(reply: EncodedFrame): void;
  /** Requests have left the queue. */
  onProgress(): void;
}

export class RequestQueue {
  lastId = 0;
  bytes = 0;
  readonly running = new Set<Promise<void>>();
  private readonly waiting: Frame[] = [];
  private writing = false;
  private diskReads = 0;
  private yielding = false;
  private stopped = false;

  constructor(private readonly executor: Executor) {}

  get length(): number {
    return this.waiting.length;
  }

  add(frame: Frame): void {
    if (frame.id <= this.lastId) throw new ProtocolError('its request ids do not increase');
    this.lastId = frame.id;
    this.bytes += frame.body.length;
    this.waiting.push(frame);
    this.advance();
  }

  advance(): void {
    const turnEnds = performance.now() + TURN_MS;
    while (this.mayStart()) {
      const frame = this.waiting.shift();
      if (!frame) break;
      this.bytes -= frame.body.length;
      this.start(frame);
      if (performance.now() > turnEnds) this.yieldToOthers();
    }
    this.executor.onProgress();
  }

  /** Starts nothing more. */
  stop(): void {
    this.stopped = true;
  }

  private mayStart(): boolean {
    if (this.stopped || this.writing || this.yielding || this.diskReads >= MAX_DISK_READS) return false;
    return this.running.size < LIMITS.requestsInFlight && this.executor.hasRoom();
  }

  private yieldToOthers(): void {
    this.yielding = true;
    setImmediate(() => {
      this.yielding = false;
      this.advance();
    });
  }

  private start(frame: Frame): void {
    const reply = this.executor.execute(frame);
    if (!(reply instanceof Promise)) return this.executor.onReply(reply);
    const writes = frame.type === OPERATIONS.write.code;
    const reads = frame.type === OPERATIONS.read.code || frame.type === OPERATIONS.open.code;
    if (writes) this.writing = true;
    if (reads) this.diskReads++;
    const done = reply.then((encoded) => {
      if (writes) this.writing = false;
      if (reads) this.diskReads--;
      this.running.delete(done);
      this.executor.onReply(encoded);
      this.advance();
    });
    this.running.add(done);
  }
}
