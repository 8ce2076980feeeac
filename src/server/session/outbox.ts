// Replies and notices, kept until the client acknowledges them. Resending the rest after a reconnect
// makes a session one unbroken stream: no request runs twice, and no notice is lost.
import { giveBack } from '../../protocol/buffer-pool';
import { ProtocolError } from '../../protocol/errors';
import type { EncodedFrame } from '../../protocol/frame';

export class Outbox {
  bytes = 0;
  readonly frames: EncodedFrame[] = [];
  private acknowledged = 0;

  add(frame: EncodedFrame): void {
    this.frames.push(frame);
    this.bytes += frame.length;
  }

  isPossible(received: number): boolean {
    return received >= this.acknowledged && received <= this.acknowledged + this.frames.length;
  }

  acknowledge(received: number): void {
    if (!this.isPossible(received)) throw new ProtocolError('it acknowledged frames that were not sent');
    for (const { head, tail, length } of this.frames.splice(0, received - this.acknowledged)) {
      this.bytes -= length;
      giveBack(tail ?? head);
    }
    this.acknowledged = received;
  }
}
