// This folder owns the conversation with the server. Each call is done exactly once or fails, across cuts and
// timeouts, and replies and notices are passed up in the order in which they were sent. In a new session it resends
// the queries, and leaves retrying the changes to their queue.
//
// The trade-off: a cut is a pause, not an error. Both ends keep what they sent until the other has it,
// and programs wait for up to `timeout`.
import type { Clock, Timer } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { needsClaim, withTicket } from '../../protocol/claims';
import { FsError, ProtocolError, errorOfStatus } from '../../protocol/errors';
import { type Frame, RequestFlag, decodeBody, encodeFrame, setFrameId } from '../../protocol/frame';
import type { Event } from '../../protocol/events';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import {
  CONTROL,
  type Missing,
  type Mode,
  type NameUpdate,
  NOTICES,
  type Welcome,
  encodeMessage,
} from '../../protocol/messages';
import { type OperationName, type Reply, type Request, operationNamed } from '../../protocol/operations';
import type { Network } from '../../transport/dial';
import { SessionLost, Unreachable, WentOffline } from '../errors';
import { type Call, type CallOptions, endsWithSession, isStillWanted, losesNothingByFailing } from './call';
import { LedgerClaim, type ClaimListener } from './ledger-claim';
import { type Destination, Link, type LinkUser, type Patience } from './link';
import { PauseDetector } from './pause-detector';

const TIMEOUT_CHECK_MS = 100;
const REPORT_HOLD_UP_MS = 2000;
const HOLD_UP =
  'changes wait until earlier servers are shut out, and one may be in the middle of a change: stop that server if it hangs';

export interface SessionListener {
  /** Calls made here go before those that were waiting. */
  onNewSession(welcome: Welcome, mayHaveLostData: boolean): void;
  /** For each connection, whether or not it resumes the session. */
  onConnected(): void;
  onChanges(changes: NameUpdate[]): void;
  onEvents(events: Event[]): void;
  onReset(): void;
  onMode(mode: Mode): void;
  onLocksLost(handles: number[]): void;
  /** Once each time that the link goes offline, before any waiting call fails for it. */
  onOffline(): void;
}

/** Runs as the reply arrives, in order with all other replies and notices. */
export type Apply<N extends OperationName, T> = (reply: Reply<N>, sentAt: number) => T;

export class Session implements LinkUser, ClaimListener {
  readonly link: Link;
  readonly ledgerClaim: LedgerClaim;
  /** Why changes wait although there is a connection. */
  holdUp: string | null = null;
  requests = 0;
  /** The features that both ends have. */
  features = 0;
  /** Rises with each new session on the server. */
  serial = 0;
  private readonly clock: Clock;
  private readonly pauseDetector: PauseDetector;
  private readonly inFlight = new Map<number, Call>();
  private bytesInFlight = 0;
  private queued: Call[] = [];
  private nextId = 1;
  private bootId: string | undefined;
  private closing: { synced: boolean } | undefined;
  private timeoutCheck: Timer | undefined;
  private wasOffline = false;
  private readonly yieldingWaits = new Set<(error: WentOffline) => void>();

  constructor(
    destination: Destination,
    private readonly patience: Patience,
    private readonly listener: SessionListener,
    network: Network,
    private readonly log: Log,
  ) {
    this.clock = network.clock;
    this.link = new Link(destination, patience, this, network, log);
    this.pauseDetector = new PauseDetector(network.clock, this.link.pulse);
    this.ledgerClaim = new LedgerClaim(this, network.clock);
  }

  get now(): number {
    return this.clock.now();
  }

  has(feature: number): boolean {
    return (this.features & feature) !== 0;
  }

  call<N extends OperationName, T>(
    name: N,
    request: Request<N>,
    apply: Apply<N, T>,
    options: CallOptions = {},
  ): Promise<T> {
    if (this.link.hasGivenUp && !options.bookkeeping && !options.accepted && !options.patient)
      return Promise.reject(new Unreachable());
    const operation = operationNamed(name);
    const status =
      (options.independent && this.has(Feature.overtaking) ? RequestFlag.independent : 0) |
      (options.followsJournal ? RequestFlag.followsJournal : 0);
    return new Promise<T>((resolve, reject) => {
      const effect = operation.effect(request);
      const frame = encodeFrame(operation.code, 0, operation.request, request, status);
      const call: Call = {
        code: operation.code,
        frame: options.ticket ? withTicket(frame, options.ticket) : frame,
        options,
        changesFiles: effect !== 'none',
        needsClaim: needsClaim(name, request, effect),
        madeAt: options.madeAt ?? this.clock.now(),
        sentAt: 0,
        hasFailed: false,
        succeed: (reply) => resolve(apply(decodeBody(operation.reply, reply, this.features), call.sentAt)),
        fail: reject,
      };
      this.requests++;
      if (!options.background && !options.bookkeeping) this.link.foregroundAt = this.clock.now();
      if (name === 'claim') this.queued.unshift(call);
      else this.queued.push(call);
      this.sendQueued();
    });
  }

  /** For what a call waits for before it is made. If it `yieldsToCache`, so does this wait, while `work` goes on. */
  waitBefore(options: CallOptions | undefined, work: Promise<void>): Promise<void> {
    if (!options?.yieldsToCache) return work;
    return new Promise((resolve, reject) => {
      this.yieldingWaits.add(reject);
      void work.then(resolve, reject).then(() => this.yieldingWaits.delete(reject));
    });
  }

  /** Whether a wait that began at that time must fail. One that `carriesData` lasts for all of `timeout`. */
  hasWaitedInVain(since: number, carriesData: boolean): boolean {
    const isInVain = (this.link.hasGivenUp && !carriesData) || this.isOverdue(since);
    if (isInVain) this.noticeOffline();
    return isInVain;
  }

  onFrame(frame: Frame): void {
    const { listener } = this;
    if (frame.id !== 0) this.onReply(frame);
    else if (frame.type === NOTICES.changes.type)
      listener.onChanges(decodeBody(NOTICES.changes.body, frame, this.features).changes);
    else if (frame.type === NOTICES.events.type)
      listener.onEvents(decodeBody(NOTICES.events.body, frame).events);
    else if (frame.type === NOTICES.reset.type) listener.onReset();
    else if (frame.type === NOTICES.mode.type) listener.onMode(decodeBody(NOTICES.mode.body, frame));
    else if (frame.type === NOTICES.locksLost.type)
      listener.onLocksLost(decodeBody(NOTICES.locksLost.body, frame).handles);
    else if (frame.type === NOTICES.closing.type) this.closing = decodeBody(NOTICES.closing.body, frame);
  }

  /** The server holds the batch, and all behind it, until it has the data. That may be long after a cut. */
  onMissing(missing: Missing): void {
    const { request } = missing;
    const onMissing = this.inFlight.get(request)?.options.onMissing;
    if (!onMissing) throw new ProtocolError('it asks for the data of no request');
    const isWithdrawn = [...this.inFlight].some(
      ([id, call]) => id >= request && call.needsClaim && call.hasFailed,
    );
    const data = isWithdrawn ? Buffer.alloc(0) : onMissing(missing);
    if (missing.parts.length > 0)
      this.link.send(encodeMessage(CONTROL.supply, { request, isWithdrawn, data }));
  }

  onConnected(welcome: Welcome): void {
    this.timeoutCheck?.close();
    this.wasOffline = false;
    if (welcome.resumed) this.queued.unshift(...this.takeBack(welcome.lastRequestId));
    else this.startOver(welcome);
    this.dropUnwanted();
    this.sendQueued();
    this.listener.onConnected();
  }

  onDisconnected(): void {
    this.timeoutCheck = this.clock.setInterval(() => this.failOverdueCalls(), TIMEOUT_CHECK_MS);
    this.failOverdueCalls();
  }

  sendClaim(request: Request<'claim'>): Promise<void> {
    return this.call('claim', request, () => undefined, { patient: true });
  }

  onClaimEnded(): void {
    this.holdUp = null;
    this.sendQueued();
  }

  onClaimRefused(error: FsError): void {
    this.failQueued(({ options }) => options.needsLedger !== undefined, new FsError('EIO'));
    this.failQueued((call) => call.needsClaim, error);
    this.onClaimEnded();
  }

  onClaimDelayed(since: number): void {
    const now = this.clock.now();
    if (this.holdUp === null && now - since > REPORT_HOLD_UP_MS) this.log.warn((this.holdUp = HOLD_UP));
    const isOverdue = (call: Call): boolean =>
      !call.options.patient && now - Math.max(call.madeAt, since) > this.patience.timeoutMs;
    // Fail the changes first, since the other calls only wait behind them and may now be sent.
    this.failQueued((call) => call.needsClaim && isOverdue(call), new Unreachable());
    this.sendQueued();
    this.failQueued(isOverdue, new Unreachable());
  }

  private onReply(frame: Frame): void {
    const call = this.inFlight.get(frame.id);
    if (call?.code !== frame.type) throw new ProtocolError('a reply matches no request');
    this.inFlight.delete(frame.id);
    this.bytesInFlight -= call.frame.length;
    try {
      if (frame.status !== 0) call.fail(errorOfStatus(frame.status));
      else if (!call.hasFailed) call.succeed(frame);
    } catch (error) {
      call.fail(error instanceof ProtocolError ? new FsError('EIO') : (error as Error));
      if (error instanceof ProtocolError) throw error;
    }
    this.sendQueued();
  }

  /** Removes and returns the calls in flight after `lastReceived`. */
  private takeBack(lastReceived: number): Call[] {
    const calls: Call[] = [];
    for (const [id, call] of this.inFlight) {
      if (id <= lastReceived) continue;
      this.inFlight.delete(id);
      this.bytesInFlight -= call.frame.length;
      calls.push(call);
    }
    return calls;
  }

  private startOver(welcome: Welcome): void {
    const sent = new Set(this.takeBack(0));
    const earlier = [...sent, ...this.queued.splice(0)];
    const { closing, bootId } = this;
    this.serial++;
    this.closing = undefined;
    this.bootId = welcome.bootId;
    this.features = welcome.features;
    this.holdUp = null;
    // A server that announced its shutdown has answered every change that it made, so none is in doubt.
    const { doubt } = this.ledgerClaim;
    for (const call of earlier)
      call.options.onLost?.(sent.has(call) && call.needsClaim && !closing ? doubt : undefined);
    const { files = '', cluster = '' } = this.link.introduction ?? {};
    const isCluster = cluster !== '';
    const validFor = isCluster ? files : `${files} ${welcome.bootId}`;
    this.ledgerClaim.onNewSession({ isOffered: this.has(Feature.claims), isCluster, validFor });
    this.listener.onNewSession(
      welcome,
      bootId !== undefined && bootId !== welcome.bootId && !closing?.synced,
    );
    for (const call of earlier) {
      if (endsWithSession(call)) call.fail(new SessionLost());
      else this.queued.push(call);
    }
  }

  private sendQueued(): void {
    while (this.link.connected && this.inFlight.size < LIMITS.requestsInFlight) {
      const call = this.queued[0];
      if (!call || this.bytesInFlight + call.frame.length > LIMITS.requestBytesInFlight) return;
      if (call.needsClaim && !this.ledgerClaim.ensure()) return;
      this.queued.shift();
      const { frame, options } = call;
      if (options.needsLedger !== undefined && options.needsLedger !== this.ledgerClaim.ledger) {
        call.fail(new FsError('EIO'));
        continue;
      }
      call.sentAt = this.clock.now();
      setFrameId(frame, this.nextId);
      this.inFlight.set(this.nextId++, call);
      this.bytesInFlight += call.frame.length;
      this.link.send(frame, options.leaves);
    }
  }

  private failQueued(fails: (call: Call) => boolean, error: Error): void {
    for (const call of this.queued) {
      if (call.hasFailed || !fails(call)) continue;
      call.hasFailed = true;
      call.fail(error);
    }
    this.dropUnwanted();
  }

  private dropUnwanted(): void {
    this.queued = this.queued.filter(isStillWanted);
  }

  /** Whether a call that was made at that time has waited for the server for long enough. */
  private isOverdue(madeAt: number): boolean {
    const cutoff = this.clock.now() - this.patience.timeoutMs;
    if (this.link.connected || madeAt > cutoff) return false;
    // Time in which this process was paused does not count against the server.
    return this.link.lastHeard <= cutoff && this.pauseDetector.awakeSince <= cutoff;
  }

  private noticeOffline(): void {
    const { wasOffline } = this;
    this.wasOffline = this.link.checkOffline();
    if (wasOffline || !this.wasOffline) return;
    this.listener.onOffline();
    for (const fail of this.yieldingWaits) fail(new WentOffline());
    this.failWaiting(
      ({ options }) => options.yieldsToCache === true || options.isWithdrawn?.() === true,
      WentOffline,
    );
  }

  private failOverdueCalls(): void {
    const { hasGivenUp } = this.link;
    this.noticeOffline();
    if (!hasGivenUp && !this.isOverdue(-Infinity)) return;
    this.failWaiting(
      (call) =>
        !call.options.patient && (this.isOverdue(call.madeAt) || (hasGivenUp && losesNothingByFailing(call))),
      Unreachable,
    );
  }

  private failWaiting(fails: (call: Call) => boolean, Failure: typeof Unreachable): void {
    for (const call of [...this.inFlight.values(), ...this.queued]) {
      if (call.hasFailed || !fails(call)) continue;
      call.hasFailed = true;
      call.fail(new Failure());
    }
    this.dropUnwanted();
  }
}
