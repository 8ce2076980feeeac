// This folder owns one client's session: its requests, in order, and its handles. A session outlives its
// connection: with all that it holds for a grace time, and then asleep, with its open files, for a day.
//
// The trade-off: a sleeping client finds its files as it left them, and a dead one keeps them open too.
import { randomBytes } from 'node:crypto';
import { Effort } from '../../delta/effort';
import type { Log } from '../../platform/log';
import { giveBack } from '../../protocol/buffer-pool';
import { ProtocolError } from '../../protocol/errors';
import type { Event } from '../../protocol/events';
import { Feature } from '../../protocol/features';
import { type EncodedFrame, type Frame, decodeBody } from '../../protocol/frame';
import { LIMITS } from '../../protocol/limits';
import {
  CONTROL,
  type NameUpdate,
  FIRST_CONTROL_TYPE,
  type Message,
  type Mode,
  NOTICES,
  encodeMessage,
} from '../../protocol/messages';
import type { Connection, Receiver } from '../../transport/connection';
import { keepAlive, msUntilQuiet } from '../../transport/heartbeat';
import type { Leaves } from '../../transport/send-queue';
import { ALL_RIGHTS, type Rights } from '../devices/rights';
import type { Claim } from '../disk/scope';
import type { Export } from '../export/export';
import { LockLimits } from '../locks/lock-limits';
import { Locks } from '../locks/locks';
import { type SessionStatus, clientName } from '../types';
import { Call, type SessionState } from './call';
import { dispatch } from './dispatch';
import { Guard } from './guard';
import { type Handle, Handles } from './handles';
import { HeldFiles } from './held-files';
import { Incoming } from './incoming';
import { Outbox } from './outbox';
import { RequestQueue } from './request-queue';
import { Restorer } from './restorer';
import { Sleep } from './sleep';
import { Sources } from './sources';
import { syncFile } from './transfers';

/** What each session may buffer while the worker as a whole is short of memory. */
const RATIONED_BYTES = 256 * 1024;

export interface Device {
  id: string;
  name: string;
  rights: Rights;
}

export interface SessionHost {
  readonly exported: Export;
  readonly log: Log;
  /** Counts buffered bytes, and says whether the worker's sessions together hold too many. */
  account(addedBytes: number): boolean;
  onSeen(session: Session): void;
  onAsleep(): void;
  onEnd(session: Session): void;
}

export class Session implements SessionState, Receiver {
  readonly token = randomBytes(32).toString('latin1');
  readonly exported: Export;
  readonly guard: Guard;
  readonly handles: Handles;
  readonly heldFiles: HeldFiles;
  readonly locks: Locks;
  readonly lockLimits: LockLimits;
  readonly traffic = { bytesIn: 0, bytesOut: 0 };
  readonly outbox = new Outbox();
  readonly requests: RequestQueue;
  readonly sleep: Sleep;
  readonly sources: Sources;
  connection: Connection | undefined;
  claim: Claim | undefined;
  hasJournalFallenShort = false;
  isClosing = false;
  address = '';
  release: string | null = null;
  private readonly restorer: Restorer;
  private requestCount = 0;
  private accountedBytes = 0;
  private missedChanges = false;
  private ended = false;

  constructor(
    private readonly host: SessionHost,
    readonly features: number,
    readonly device?: Device,
  ) {
    const { machine } = host.exported;
    this.exported = host.exported;
    this.handles = new Handles(machine);
    this.heldFiles = new HeldFiles(machine);
    this.guard = new Guard(host.exported, device?.rights ?? ALL_RIGHTS);
    this.locks = new Locks(host.exported, this.handles, this.guard);
    this.lockLimits = new LockLimits(this.locks, this.guard, machine.clock, (handles, reason) =>
      this.onLocksLost(handles, reason),
    );
    this.requests = new RequestQueue({
      hasRoom: () => this.hasRoom(1),
      execute: (request) => this.execute(new Call(this, request)),
      onProgress: () => this.applyBackpressure(),
    });
    this.sources = new Sources(this, new Effort(machine.clock, () => this.connection?.arrivals.bytesPerMs));
    this.restorer = new Restorer(this.sources, {
      send: (frame) => this.connection?.send(frame),
      onComplete: () => this.requests.advance(),
    });
    this.sleep = new Sleep(this.requests, this.locks, machine.clock, {
      onAsleep: () => this.onAsleep(),
      onLocksLost: (handles) => this.onLocksLost(handles, 'others may have used them while it was away'),
      onExpired: () => this.expire(),
    });
  }

  get name(): string {
    return clientName({ address: this.address, device: this.device?.name ?? null });
  }

  get bufferedBytes(): number {
    return this.unsentBytes() + this.requests.bytes + this.restorer.heldBytes;
  }

  /** Call this once the welcome has been sent. */
  attach(connection: Connection, address: string, received: number): void {
    this.connection?.close(new Error('the client came back on a new connection'));
    this.sleep.onReturn();
    this.connection = connection;
    this.address = address;
    connection.deliverTo(this, this.features);
    this.outbox.acknowledge(received);
    for (const frame of this.outbox.frames) connection.send(frame);
    this.restorer.askAgain();
    keepAlive(connection, LIMITS.serverSilenceMs, () => {
      this.sendHeartbeat(0);
      this.catchUp();
    });
    this.catchUp();
  }

  onFrame(frame: Frame): void {
    if (frame.type < FIRST_CONTROL_TYPE) {
      this.requestCount++;
      const request = new Incoming(frame, this.handles);
      this.requests.add(request);
      if (request.upload) this.restorer.add(request, request.upload);
    } else if (frame.type === CONTROL.supply.type) {
      this.onSupply(frame);
    } else if (frame.type === CONTROL.heartbeat.type) {
      const { received, stamp } = decodeBody(CONTROL.heartbeat.body, frame);
      this.outbox.acknowledge(received);
      if (stamp !== 0) this.sendHeartbeat(stamp);
      this.catchUp();
    } else if (frame.type === CONTROL.goodbye.type) {
      this.host.log.info(`${this.name} left`);
      this.end();
      if (this.claim)
        void this.exported.run('removeLedger', this.claim, { asker: this, disk: 0, kind: 'change' });
    }
  }

  onClose(reason: Error): void {
    this.connection = undefined;
    this.host.onSeen(this);
    if (this.ended) return;
    if (reason instanceof ProtocolError) {
      this.host.log.warn(`dropped ${this.name}: ${reason.message}`);
      return this.end();
    }
    this.host.log.info(`lost the connection to ${this.name}: ${reason.message}`);
    this.sleep.onLeaving();
  }

  get wantsEvents(): boolean {
    return (this.features & Feature.watchEvents) !== 0;
  }

  tell(changes: NameUpdate[]): void {
    this.tellIfRoom(NOTICES.changes, { changes });
  }

  tellEvents(events: Event[]): void {
    this.tellIfRoom(NOTICES.events, { events });
  }

  tellOfMissedChanges(): void {
    this.missedChanges = !this.hasRoom(2);
    if (!this.missedChanges) this.send(encodeMessage(NOTICES.reset, {}));
  }

  maySee(path: string | undefined): boolean {
    return this.guard.maySee(path);
  }

  get mode(): Mode {
    return { readWrite: this.guard.mayWrite, isReader: this.guard.isReader };
  }

  tellMode(): void {
    this.send(encodeMessage(NOTICES.mode, this.mode));
  }

  setRights({ readOnly, path }: Rights): void {
    const { guard, host } = this;
    if (path !== this.device?.rights.path) {
      // Its requests, handles and leases all go by the old root.
      host.log.info(`${this.name} has been given another directory, so its session starts anew`);
      return this.end();
    }
    if (readOnly === guard.isReader) return;
    host.log.info(`${this.name} ${readOnly ? 'may now only read' : 'now follows the write switch'}`);
    guard.isReader = readOnly;
    this.tellMode();
    if (readOnly) void this.lockLimits.onBecomingReader();
  }

  status(): SessionStatus {
    const { address, requestCount: requests, traffic } = this;
    return {
      address,
      device: this.device?.name ?? null,
      readOnly: this.guard.isReader,
      path: this.device?.rights.path ?? '',
      release: this.release,
      connected: msUntilQuiet(this.connection) > 0,
      openFiles: this.handles.size,
      requests,
      ...traffic,
    };
  }

  /** Finishes running requests and syncs written files. The client retries the rest at the next server. */
  async closeForShutdown(syncWithin: Promise<unknown>): Promise<void> {
    this.isClosing = true;
    await this.requests.hold();
    const written = this.handles.all.filter((handle) => handle.written);
    const syncs = Promise.all(written.map((handle) => this.syncForShutdown(handle)));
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
    this.ended = this.isClosing = true;
    this.connection?.close(new Error('the session ended'));
    this.exported.watches.unsubscribe(this);
    this.restorer.close();
    this.sources.close();
    this.host.account(-this.accountedBytes);
    this.host.onEnd(this);
    void this.releaseFiles();
  }

  private onSupply(frame: Frame): void {
    const { request, isWithdrawn, data } = decodeBody(CONTROL.supply.body, frame);
    if (isWithdrawn) {
      // Neither that batch nor those behind it may be made now, long after their callers have given up.
      this.host.log.info(
        `${this.name} has given up changes that were on their way, so its session starts anew`,
      );
      return this.end();
    }
    this.restorer.onSupplied(request, data);
    giveBack(frame.body);
  }

  private async syncForShutdown(handle: Handle): Promise<void> {
    // After a sleep, the descriptor may be O_PATH, which cannot be synced.
    const input = { fd: handle.fd, flags: handle.rights };
    if (handle.access === 0)
      await this.exported.run('reopenInPlace', input, { asker: this, disk: handle.disk, kind: 'query' });
    await syncFile(handle, false);
  }

  /** Waits for running requests first: a write that is stuck on the disk must land under its lock. */
  private async releaseFiles(): Promise<void> {
    await Promise.all([this.requests.hold(), this.sleep.end()]);
    await this.locks.releaseAll();
    for (const handle of this.handles.all) void this.handles.close(handle);
    this.heldFiles.closeAll();
  }

  private async execute(call: Call): Promise<void> {
    const reply = await dispatch(call, this.host.log);
    if (call.incoming.upload) this.restorer.onEnded(call.incoming.upload);
    // The request was aborted. No later one may run either, or it would overtake this one's retry.
    if (!reply) {
      void this.requests.hold();
      return;
    }
    call.incoming.steppedAside = true;
    // A packet costs more than most requests do, so a reply may wait to share one with the next.
    if (call.incoming.name === 'close' || this.requests.expectsReply) this.send(reply, 'soon');
    else this.send(reply, call.late || call.incoming.isRead ? 'this turn' : 'now');
    if (call.late) this.tellOfMissedChanges();
  }

  private onAsleep(): void {
    if (this.handles.size === 0) return this.expire();
    this.host.log.info(`${this.name} has not come back: others may have its locks, and its files stay open`);
    this.exported.watches.unsubscribe(this);
    this.missedChanges = true;
    this.host.account(-this.accountedBytes);
    this.accountedBytes = 0;
    this.host.onAsleep();
  }

  private onLocksLost(lost: Handle[], reason: string): void {
    const handles = lost.map(({ number }) => number);
    this.host.log.warn(`${this.name} has lost locks on files, since ${reason}`);
    if (this.features & Feature.longSleep) return this.send(encodeMessage(NOTICES.locksLost, { handles }));
    // An older client learns of lost locks only from a new session.
    void this.requests.hold();
    this.send(encodeMessage(NOTICES.closing, { synced: false }));
    const { connection } = this;
    this.connection = undefined;
    void connection?.end();
    this.end();
  }

  onSuperseded(): void {
    if (!this.ended) this.host.log.info(`${this.name} has gone on in another session, so this one ends`);
    this.end();
  }

  expire(): void {
    this.host.log.info(`${this.name} did not come back, so its files and locks are released`);
    this.end();
  }

  private tellIfRoom<T>(notice: Message<T>, body: T): void {
    if (this.hasRoom(2) && !this.missedChanges) this.send(encodeMessage(notice, body, this.features));
    else this.missedChanges = true;
  }

  private send(frame: EncodedFrame, leaves?: Leaves): void {
    if (this.ended) return;
    this.outbox.add(frame);
    this.connection?.send(frame, leaves);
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
    if (this.ended || this.sleep.isAsleep) return 0;
    const buffered = this.bufferedBytes;
    const short = this.host.account(buffered - this.accountedBytes);
    this.accountedBytes = buffered;
    return short ? RATIONED_BYTES : LIMITS.unacknowledgedBytes;
  }

  /** A client may acknowledge without reading, so the socket's backlog counts too. */
  private unsentBytes(): number {
    return Math.max(this.outbox.bytes, this.connection?.backlog ?? 0) + this.requests.reservedBytes;
  }

  /** Notices get twice the room of replies, so that a download does not drop one and reset the client's cache. */
  private hasRoom(share: 1 | 2): boolean {
    if (this.outbox.frames.length >= share * LIMITS.unacknowledgedFrames) return false;
    return this.unsentBytes() < share * this.allowance();
  }

  /** These limits ignore memory pressure: a client within them must get its acknowledgements through. */
  private applyBackpressure(): void {
    const { length, bytes } = this.requests;
    this.connection?.setReading(length <= LIMITS.requestsInFlight && bytes <= LIMITS.requestBytesInFlight);
  }
}
