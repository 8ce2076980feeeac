// One client's session. It outlives its connection by a grace time, with its handles and locks.
import { randomBytes } from 'node:crypto';
import { fsync } from 'node:fs';
import { promisify } from 'node:util';
import type { Log } from '../../platform/log';
import { ProtocolError } from '../../protocol/errors';
import { type EncodedFrame, type Frame, decodeBody } from '../../protocol/frame';
import { LIMITS } from '../../protocol/limits';
import { CONTROL, type Change, FIRST_CONTROL_TYPE, NOTICES, encodeMessage } from '../../protocol/messages';
import type { Connection, Receiver } from '../../transport/connection';
import { keepAlive } from '../../transport/heartbeat';
import type { Export } from '../export/export';
import type { SessionStatus } from '../types';
import { dispatch } from './dispatch';
import { Handles } from './handles';
import { HeldFiles } from './held-files';
import { LockOwners } from './lock-owners';
import { Outbox } from './outbox';
import { RequestQueue } from './request-queue';
import type { SessionState } from './scope';

/** What each session may buffer while the worker as a whole is short of memory. */
const RATIONED_BYTES = 256 * 1024;

export interface SessionHost {
  readonly exported: Export;
  readonly log: Log;
  /** Counts buffered bytes, and says whether the worker's sessions together hold too many. */
  account(addedBytes: number): boolean;
  onEnd(session: Session): void;
}

export class Session implements SessionState, Receiver {
  readonly token = randomBytes(32).toString('latin1');
  readonly exported: Export;
  readonly handles = new Handles((handle) => this.lockOwners.onClosing(handle));
  readonly heldFiles = new HeldFiles();
  readonly lockOwners = new LockOwners();
  readonly traffic = { bytesIn: 0, bytesOut: 0 };
  readonly outbox = new Outbox();
  readonly requests: RequestQueue;
  connection: Connection | undefined;
  address = '';
  private requestCount = 0;
  private accountedBytes = 0;
  private missedChanges = false;
  private ended = false;
  private grace: NodeJS.Timeout | undefined;

  constructor(private readonly host: SessionHost) {
    this.exported = host.exported;
    this.requests = new RequestQueue({
      hasRoom: () => this.hasRoom(1),
      execute: (frame) => dispatch(frame, this, host.log),
      onReply: (reply) => this.send(reply),
      onProgress: () => this.applyBackpressure(),
    });
  }

  /** Call it once the welcome has been sent. */
  attach(connection: Connection, address: string, received: number): void {
    this.connection?.close(new Error('the client came back on a new connection'));
    clearTimeout(this.grace);
    this.connection = connection;
    this.address = address;
    connection.deliverTo(this);
    this.outbox.acknowledge(received);
    for (const frame of this.outbox.frames) connection.send(frame);
    keepAlive(connection, LIMITS.serverSilenceMs, () => {
      this.sendHeartbeat(0);
      this.catchUp();
    });
    this.catchUp();
  }

  onFrame(frame: Frame): void {
    if (frame.type < FIRST_CONTROL_TYPE) {
      this.requestCount++;
      this.requests.add(frame);
    } else if (frame.type === CONTROL.heartbeat.type) {
      const { received, stamp } = decodeBody(CONTROL.heartbeat.body, frame);
      this.outbox.acknowledge(received);
      if (stamp !== 0) this.sendHeartbeat(stamp);
      this.catchUp();
    } else if (frame.type === CONTROL.goodbye.type) {
      this.host.log.info(`${this.address} left`);
      this.end();
    }
  }

  onClose(reason: Error): void {
    this.connection = undefined;
    if (this.ended) return;
    if (reason instanceof ProtocolError) {
      this.host.log.warn(`dropped ${this.address}: ${reason.message}`);
      return this.end();
    }
    this.host.log.info(`lost the connection to ${this.address}: ${reason.message}`);
    this.grace = setTimeout(() => {
      this.host.log.info(`${this.address} did not come back, so its files and locks are released`);
      this.end();
    }, LIMITS.graceMs);
  }

  tell(changes: Change[]): void {
    if (this.hasRoom(2) && !this.missedChanges) this.send(encodeMessage(NOTICES.changes, { changes }));
    else this.missedChanges = true;
  }

  tellOfMissedChanges(): void {
    this.missedChanges = !this.hasRoom(2);
    if (!this.missedChanges) this.send(encodeMessage(NOTICES.reset, {}));
  }

  tellMode(): void {
    this.send(encodeMessage(NOTICES.mode, { readWrite: this.exported.readWrite }));
  }

  status(): SessionStatus {
    const { address, requestCount: requests, traffic } = this;
    return {
      address,
      connected: this.connection !== undefined,
      openFiles: this.handles.all.length,
      requests,
      ...traffic,
    };
  }

  /** Lets the client repeat, at the next server, all that goes unanswered here. */
  async closeForShutdown(syncWithin: Promise<unknown>): Promise<void> {
    this.requests.stop();
    await Promise.all(this.requests.running);
    const written = this.handles.all.filter((handle) => handle.written);
    const syncs = Promise.all(written.map(({ fd }) => promisify(fsync)(fd)));
    const synced = await Promise.race([
      syncs.then(
        () => true,
        () => false,
      ),
      syncWithin.then(() => false),
    ]);
    this.send(encodeMessage(NOTICES.closing, { synced }));
    await this.connection?.end();
  }

  end(): void {
    if (this.ended) return;
    this.ended = true;
    clearTimeout(this.grace);
    this.requests.stop();
    this.connection?.close(new Error('the session ended'));
    this.exported.watches.unsubscribe(this);
    this.handles.closeAll();
    this.heldFiles.closeAll();
    this.host.account(-this.accountedBytes);
    this.host.onEnd(this);
  }

  private send(frame: EncodedFrame): void {
    if (this.ended) return;
    this.outbox.add(frame);
    this.connection?.send(frame);
  }

  private sendHeartbeat(stamp: number): void {
    if (!this.connection || this.connection.backlog > 2 * LIMITS.unacknowledgedBytes) return;
    this.connection.send(encodeMessage(CONTROL.heartbeat, { received: 0, stamp }));
  }

  private catchUp(): void {
    if (this.missedChanges) this.tellOfMissedChanges();
    this.requests.advance();
  }

  /** The reply window, which shrinks while the worker is short of memory. */
  private allowance(): number {
    if (this.ended) return 0;
    const buffered = this.unsentBytes() + this.requests.bytes;
    const short = this.host.account(buffered - this.accountedBytes);
    this.accountedBytes = buffered;
    return short ? RATIONED_BYTES : LIMITS.unacknowledgedBytes;
  }

  /** A client may acknowledge without reading, so the socket's backlog counts too. */
  private unsentBytes(): number {
    return Math.max(this.outbox.bytes, this.connection?.backlog ?? 0);
  }

  /** Notices get twice the room of replies, so that a busy download does not cost the cache. */
  private hasRoom(share: 1 | 2): boolean {
    if (this.outbox.frames.length >= share * LIMITS.unacknowledgedFrames) return false;
    return this.unsentBytes() < share * this.allowance();
  }

  /** Never rationed: a client within the limits must get its acknowledgements through. */
  private applyBackpressure(): void {
    const { length, bytes } = this.requests;
    this.connection?.setReading(length <= LIMITS.requestsInFlight && bytes <= LIMITS.requestBytesInFlight);
  }
}
