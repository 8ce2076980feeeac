// Puts the data back into batches that came with a sketch in its place. Such a request keeps its place in the queue, and
// starts only once it is complete. So the executor sees an ordinary batch, in the ordinary order.
import { type Piece, fillFrom, piecesOf } from '../../delta/sketching';
import { takeBuffer } from '../../protocol/buffer-pool';
import { ProtocolError } from '../../protocol/errors';
import type { EncodedFrame } from '../../protocol/frame';
import { CONTROL, encodeMessage } from '../../protocol/messages';
import { type Upload, type Verdict, bytesOf } from '../../protocol/sketches';
import type { Incoming } from './incoming';
import type { Sources } from './sources';

/** Of restored data whose batches have not ended. */
const MAX_HELD_BYTES = 4 * 2 ** 20;
/** Other requests queue on the link behind what has been asked for. */
const MAX_ASKED_BYTES = 512 * 1024;

interface Restoration {
  request: Incoming;
  data: Buffer;
  missing: Piece[];
  verdict: Verdict;
}

export interface RestorerListener {
  /** The frame is lost if there is no connection. */
  send(frame: EncodedFrame): void;
  onComplete(): void;
}

export class Restorer {
  heldBytes = 0;
  private readonly waiting: [Incoming, Upload][] = [];
  private readonly toAsk: Restoration[] = [];
  /** By the request's id. */
  private readonly asked = new Map<number, Restoration>();
  private askedBytes = 0;
  private isClosed = false;

  constructor(
    private readonly sources: Sources,
    private readonly listener: RestorerListener,
  ) {}

  add(request: Incoming, upload: Upload): void {
    this.waiting.push([request, upload]);
    this.advance();
  }

  /** A question or its answer may have been lost with the last connection. */
  askAgain(): void {
    for (const restoration of this.asked.values()) this.tell(restoration);
  }

  onSupplied(id: number, data: Buffer): void {
    const restoration = this.asked.get(id);
    if (!restoration) return;
    if (!fillFrom(data, restoration.missing)) throw new ProtocolError('its data differs from its sketch');
    this.asked.delete(id);
    this.askedBytes -= data.length;
    this.complete(restoration);
    this.advance();
  }

  onEnded(upload: Upload): void {
    this.heldBytes -= bytesOf(upload.parts);
    this.advance();
  }

  close(): void {
    this.isClosed = true;
  }

  private advance(): void {
    if (this.isClosed) return;
    for (let next; this.heldBytes < MAX_HELD_BYTES && (next = this.waiting.shift());)
      void this.restore(...next);
    for (let next; this.askedBytes < MAX_ASKED_BYTES && (next = this.toAsk.shift());) {
      this.asked.set(next.request.frame.id, next);
      this.askedBytes += bytesOf(next.missing.map(({ part }) => part));
      this.tell(next);
    }
  }

  private async restore(request: Incoming, upload: Upload): Promise<void> {
    const data = takeBuffer(bytesOf(upload.parts));
    this.heldBytes += data.length;
    const restoration = { request, data, ...(await this.sources.find(upload, piecesOf(upload.parts, data))) };
    if (restoration.missing.length > 0) {
      this.toAsk.push(restoration);
      return this.advance();
    }
    if (restoration.verdict.outlook !== 'good') this.tell(restoration);
    this.complete(restoration);
  }

  private tell({ request, missing, verdict }: Restoration): void {
    const parts = missing.map(({ number }) => number);
    this.listener.send(encodeMessage(CONTROL.missing, { request: request.frame.id, parts, verdict }));
  }

  private complete({ request, data }: Restoration): void {
    request.restore(data);
    this.listener.onComplete();
  }
}
