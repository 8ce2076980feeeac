// This folder owns the sockets: the handshake, TLS, heartbeats and compression. This file carries frames.
//
// The trade-off: a small frame that nobody waits for is held for a moment, since a packet costs more than it does.
import type { Socket } from 'node:net';
import type { Clock } from '../platform/clock';
import { ProtocolError } from '../protocol/errors';
import { type EncodedFrame, type Frame, FrameDecoder } from '../protocol/frame';
import { LIMITS } from '../protocol/limits';
import { ArrivalRate } from './arrival-rate';
import { Compression } from './compression';
import { receive } from './receive';
import { type Leaves, SendQueue } from './send-queue';
import { HangUp } from './hang-up';

const LINGER_MS = 1000;

export interface Traffic {
  bytesIn: number;
  bytesOut: number;
}

export interface Receiver {
  traffic: Traffic;
  /** May throw a ProtocolError, which closes the connection. */
  onFrame(frame: Frame): void;
  onClose(reason: Error): void;
}

export class Connection {
  /** When bytes last arrived. */
  lastHeard: number;
  closed = false;
  readonly arrivals = new ArrivalRate();
  private receiver: Receiver | undefined;
  private compression: Compression | undefined;
  private readonly outgoing: SendQueue;
  private readonly decoder = new FrameDecoder(LIMITS.handshakeFrameBytes, (frame) => {
    if (this.closed) return;
    const unpacked = this.compression?.unpack(frame) ?? frame;
    this.arrivals.onFrame(unpacked.body.length / frame.body.length);
    this.receiver?.onFrame(unpacked);
  });

  constructor(
    private readonly socket: Socket,
    readonly clock: Clock,
  ) {
    this.lastHeard = clock.now();
    this.outgoing = new SendQueue(socket, clock);
    socket.on('error', (error) => this.close(error));
    socket.on('close', () => this.close(new HangUp()));
    receive(socket, (chunk) => this.onChunk(chunk));
  }

  /** Passes the peer's first frame on. The callback must `deliverTo` someone or end the connection. */
  expectHandshake(onFrame: (frame: Frame) => void, onClose: (reason: Error) => void): void {
    this.receiver = { traffic: { bytesIn: 0, bytesOut: 0 }, onFrame, onClose };
  }

  /** `features` are the session's. */
  deliverTo(receiver: Receiver, features: number): void {
    this.compression = Compression.ifAmong(features, this.clock);
    this.receiver = receiver;
    this.decoder.maxFrameBytes = LIMITS.frameBytes;
  }

  /** Bytes that the kernel has not taken yet. */
  get backlog(): number {
    return this.outgoing.backlog;
  }

  send(frame: EncodedFrame, leaves: Leaves = 'this turn'): void {
    if (this.closed) return;
    const packed = this.compression?.pack(frame, leaves === 'now') ?? frame;
    if (this.receiver) this.receiver.traffic.bytesOut += packed.length;
    this.outgoing.add(packed, leaves);
  }

  flush(): void {
    this.outgoing.flush();
  }

  setReading(reading: boolean): void {
    if (reading !== this.socket.isPaused()) return;
    if (reading) this.socket.resume();
    else this.socket.pause();
  }

  /** Closes once what was sent has left, without telling the receiver. */
  async end(): Promise<void> {
    if (this.closed) return;
    this.outgoing.end();
    this.closed = true;
    const linger = this.clock.setTimeout(() => this.socket.destroy(), LINGER_MS);
    await new Promise((resolve) => this.socket.once('close', resolve).resume());
    linger.close();
  }

  close(reason: Error): void {
    if (this.closed) return;
    this.closed = true;
    this.socket.destroy();
    this.receiver?.onClose(reason);
  }

  private onChunk(chunk: Buffer): void {
    if (this.closed) return;
    const [now, { awaitedBytes }] = [this.clock.now(), this.decoder];
    if (awaitedBytes > 0)
      this.arrivals.onMoreOfFrame(Math.min(chunk.length, awaitedBytes), now - this.lastHeard);
    this.lastHeard = now;
    if (this.receiver) this.receiver.traffic.bytesIn += chunk.length;
    try {
      this.decoder.push(chunk);
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      this.close(error);
    }
  }
}
