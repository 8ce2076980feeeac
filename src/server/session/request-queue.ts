// Starts a session's requests in the order sent, except where incoming.ts lets one overtake another.
import { ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { diskOf } from '../../protocol/inode-numbers';
import type { Incoming } from './incoming';

/** Limits on queries in flight per disk. Their replies may be large, and are not yet in the reply window. */
const MAX_READS = 8;
const MAX_OTHER_QUERIES = 16;

export interface RequestRunner {
  /** Whether there is room for another reply. */
  hasRoom(): boolean;
  /** Settles once the reply is sent. */
  execute(request: Incoming): Promise<void>;
  /** Requests have left the queue. */
  onProgress(): void;
}

const laneOf = ({ isRead, inos }: Incoming): number => 2 * diskOf(inos[0] ?? 0n) + (isRead ? 1 : 0);

export class RequestQueue {
  lastId = 0;
  /** The size of the requests that have not ended. */
  bytes = 0;
  /** What the replies to running reads will take. Opens ask for more than most get, and are left out. */
  reservedBytes = 0;
  private readonly waiting: Incoming[] = [];
  private readonly running = new Map<Incoming, Promise<void>>();
  private readonly queriesByLane = new Map<number, number>();
  private scheduled = false;
  private holds = 0;

  constructor(private readonly runner: RequestRunner) {}

  get length(): number {
    return this.waiting.length;
  }

  add(request: Incoming): void {
    const { id, body } = request.frame;
    if (id <= this.lastId) throw new ProtocolError('its request ids do not increase');
    this.lastId = id;
    this.bytes += body.length;
    this.waiting.push(request);
    if (this.waiting.length === 1) this.startReady();
    this.advance();
  }

  /** Starts what may start, later in this turn of the event loop, so that requests arriving together share a scan. */
  advance(): void {
    if (this.waiting.length === 0) return this.runner.onProgress();
    if (this.scheduled) return;
    this.scheduled = true;
    process.nextTick(() => {
      this.scheduled = false;
      this.startReady();
      this.runner.onProgress();
    });
  }

  /** Starts nothing more until `letGo`, and settles when nothing runs. */
  async hold(): Promise<void> {
    this.holds++;
    await Promise.all(this.running.values());
  }

  /** Whether another reply that a program waits for is likely to follow at once. */
  get expectsReply(): boolean {
    const isNext = (other: Incoming): boolean => !other.steppedAside && other.name !== 'close';
    for (const other of this.running.keys()) if (isNext(other)) return true;
    return this.waiting.some((other) => isNext(other) && !other.isRead);
  }

  letGo(): void {
    this.holds--;
    this.advance();
  }

  private startReady(): void {
    const { waiting } = this;
    if (waiting.length === 0 || this.holds > 0) return;
    const ahead = [...this.running.keys()];
    for (let at = 0, request = waiting[0]; request; request = waiting[at]) {
      const next = request;
      if (
        !next.isIncomplete &&
        this.laneHasRoom(next) &&
        !ahead.some((earlier) => next.mustWaitFor(earlier))
      ) {
        if (this.running.size >= LIMITS.requestsInFlight || !this.runner.hasRoom()) return;
        waiting.splice(at, 1);
        this.start(next);
      } else {
        at++;
      }
      ahead.push(next);
    }
  }

  private laneHasRoom(request: Incoming): boolean {
    if (!request.isQuery) return true;
    return (this.queriesByLane.get(laneOf(request)) ?? 0) < (request.isRead ? MAX_READS : MAX_OTHER_QUERIES);
  }

  private start(request: Incoming): void {
    const lane = request.isQuery ? laneOf(request) : undefined;
    const reserved = request.isRead ? Math.min(request.request.length ?? 0, LIMITS.readBytes) : 0;
    const count = (change: number): void => {
      this.reservedBytes += change * reserved;
      if (lane !== undefined) this.queriesByLane.set(lane, (this.queriesByLane.get(lane) ?? 0) + change);
    };
    count(1);
    const done = this.runner.execute(request).then(() => {
      count(-1);
      this.bytes -= request.frame.body.length;
      this.running.delete(request);
      this.advance();
    });
    this.running.set(request, done);
  }
}
