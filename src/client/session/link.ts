// Keeps a connection to the server: heartbeats, acknowledgements, and dialling again after a cut,
// at any of its addresses.
import { Effort } from '../../delta/effort';
import { type Clock, type Timer, sleep } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { ProtocolError } from '../../protocol/errors';
import { type EncodedFrame, type Frame, HEADER_BYTES, decodeBody } from '../../protocol/frame';
import { LIMITS } from '../../protocol/limits';
import {
  CONTROL,
  FIRST_CONTROL_TYPE,
  type Introduction,
  type Missing,
  type Welcome,
  encodeMessage,
} from '../../protocol/messages';
import type { Connection, Receiver } from '../../transport/connection';
import { DialError, type Endpoint, type Network, endpointName } from '../../transport/dial';
import { QUIET_AFTER_MS, keepAlive, msUntilQuiet } from '../../transport/heartbeat';
import type { Leaves } from '../../transport/send-queue';
import { Pulse } from './pulse';
import { type KnownServerStore, ServerMatcher } from './server-matcher';
import { type Arrival, Search } from './search';

const SILENT_AFTER_MS = 3 * LIMITS.heartbeatMs;
const FIRST_RETRY_MS = 50;
/** An echo wakes the client once more. So on an idle link only the first heartbeats ask for one, and then few. */
const FIRST_STAMPED_BEATS = 3;
const STAMP_EVERY_BEATS = 15;

/** The longest waits. With several addresses they add up to a failover within five seconds. */
const PACE = {
  oneAddress: { silenceMs: 10_000, connectMs: undefined, retryMs: 2000, retryIfRefusedMs: 10_000 },
  severalAddresses: { silenceMs: 2000, connectMs: 2000, retryMs: 500, retryIfRefusedMs: 3000 },
};

/** With `offlineReads`, a server that has not been heard for this long counts as away. */
const OFFLINE_AFTER_MS = 2 * LIMITS.heartbeatMs;
/** If the connection is still open it gets longer, yet waiting calls must have their answer within 3 s. */
const OFFLINE_AFTER_SILENCE_MS = 2.75 * LIMITS.heartbeatMs;

export interface Destination extends Endpoint {
  fallback?: Pick<Endpoint, 'server' | 'port'>[];
  memory?: KnownServerStore | undefined;
}

export interface Patience {
  /** How long a call waits for a server that is away. */
  timeoutMs: number;
  /** With `offlineReads`: the cache answers while the server is away, and other calls give up early. It may change. */
  goesOffline: boolean;
  /** With pins: the link counts as offline only once they have taken over, so that no call fails in between. */
  hasStandIn?: boolean;
}

export interface LinkUser {
  onConnected(welcome: Welcome): void;
  /** A reply or a notice. */
  onFrame(frame: Frame): void;
  onMissing(missing: Missing): void;
  onDisconnected(): void;
}

export class Link implements Receiver {
  readonly traffic = { bytesIn: 0, bytesOut: 0 };
  readonly pulse: Pulse;
  readonly effort: Effort;
  reconnects = 0;
  roundTripMs = 0;
  /** The shortest round trip on this connection: the link's own delay, without any queue. */
  baseRoundTripMs = 0;
  /** When the server was last heard, while there is no connection. */
  lastHeard = 0;
  /** Where the server is, or last was. */
  address: string;
  /** When a request was last made that a program may wait for. */
  foregroundAt = -Infinity;
  private connection: Connection | undefined;
  /** Why there is no connection. */
  private failure: string | null = null;
  private readonly awaitingFrame: (() => void)[] = [];
  private readonly endpoints: Endpoint[];
  private readonly serverMatcher: ServerMatcher;
  private readonly pace: (typeof PACE)[keyof typeof PACE];
  private readonly resumption = { route: 0, token: '', received: 0 };
  private unacknowledgedBytes = 0;
  private unacknowledgedFrames = 0;
  /** Heartbeats since the last reply or notice. */
  private idleBeats = 0;
  private retryMs = 0;
  /** Infinity until a connection has been lost. */
  private offlineAt = Infinity;
  private checkedAt = -Infinity;
  private closedAt = -Infinity;
  private workedAt = -Infinity;
  private readonly silenceMs: number;
  private readonly clock: Clock;
  private readonly ending = new AbortController();

  constructor(
    { fallback = [], memory, ...named }: Destination,
    private readonly patience: Patience,
    private readonly user: LinkUser,
    private readonly network: Network,
    private readonly log: Log,
  ) {
    this.clock = network.clock;
    this.pulse = new Pulse(network.clock);
    this.effort = new Effort(network.clock, () => this.connection?.arrivals.bytesPerMs);
    this.address = endpointName(named);
    const all = [named, ...fallback.map((address) => ({ ...named, ...address }))];
    this.endpoints = [...new Map(all.map((endpoint) => [endpointName(endpoint), endpoint])).values()];
    this.serverMatcher = new ServerMatcher(this.address, memory);
    this.pace = this.endpoints.length > 1 ? PACE.severalAddresses : PACE.oneAddress;
    this.silenceMs = Math.min(Math.max(patience.timeoutMs / 3, 2000), this.pace.silenceMs);
  }

  get connected(): boolean {
    return this.connection !== undefined;
  }

  /** Why the server does not count as reachable. Null if it does. */
  get problem(): string | null {
    if (!this.connection) return this.failure;
    if (msUntilQuiet(this.connection) > 0) return null;
    const seconds = Math.round((this.clock.now() - this.connection.lastHeard) / 1000);
    return `nothing has arrived from ${this.address} for ${seconds} s`;
  }

  /** Undefined for an older release. */
  get introduction(): Introduction | undefined {
    return this.serverMatcher.introduction;
  }

  /** Whether the server has missed heartbeats. It is true well before the connection is given up. */
  get isSilent(): boolean {
    return !this.connection || this.clock.now() - this.connection.lastHeard > SILENT_AFTER_MS;
  }

  /** With `offlineReads`, whether the server has been away for longer than a brief disconnection. */
  get isOffline(): boolean {
    const { goesOffline, hasStandIn } = this.patience;
    return (
      goesOffline && !this.connection && (hasStandIn ? this.checkedAt : this.clock.now()) > this.offlineAt
    );
  }

  /** Brings `isOffline` up to date, and returns it. */
  checkOffline(): boolean {
    this.checkedAt = this.clock.now();
    return this.isOffline;
  }

  /**
   * With `offlineReads`, whether calls that need the server fail at once. Failing a reader loses nothing, while
   * failing amid changes leaves work half done. So a mount that is at work first waits out a short gap.
   */
  get hasGivenUp(): boolean {
    if (!this.patience.goesOffline || this.connection) return false;
    if (this.offlineAt === Infinity) return true;
    const isAtWork = this.workedAt >= this.lastHeard - LIMITS.latelyMs;
    const gapMs = Math.min(LIMITS.gapAtWorkMs, this.patience.timeoutMs);
    return this.isOffline && (!isAtWork || this.clock.now() > this.lastHeard + gapMs);
  }

  get goesOffline(): boolean {
    return this.patience.goesOffline;
  }

  /** Offline, or not yet connected in a mount that can start without its server. */
  get isAway(): boolean {
    return this.isOffline || this.hasGivenUp;
  }

  /** What left after this time has not reached the server. */
  get lastConnectedAt(): number {
    return this.connection ? Infinity : this.closedAt;
  }

  /** Call it as a program begins a call that changes files, locks or syncs. */
  onWork(): void {
    this.workedAt = this.clock.now();
  }

  /** Makes one attempt to connect. */
  connect(timeoutMs: number, signal?: AbortSignal): Promise<void> {
    const { network, endpoints, serverMatcher, resumption } = this;
    const search = new Search(network, endpoints, serverMatcher, resumption, (arrival) =>
      this.attach(arrival),
    );
    return search.run({ timeoutMs, connectMs: this.pace.connectMs, signal });
  }

  /** As `connectPatiently`, until `end`. */
  connectInTheEnd(onFailure: (error: DialError) => void): Promise<void> {
    return this.connectPatiently(this.ending.signal, (error) => {
      onFailure(error);
      return false;
    });
  }

  /** Dials, with a fresh name lookup each time, until the server answers or `giveUp` says so. */
  async connectPatiently(signal: AbortSignal, giveUp: (error: DialError) => boolean): Promise<void> {
    let lastReason = '';
    for (let extraMs = 0; ; extraMs += 500) {
      if (this.retryMs > 0)
        await sleep(this.clock, this.retryMs * (0.75 + this.network.random() / 4), signal);
      signal.throwIfAborted();
      this.retryMs = Math.max(this.retryMs * 1.5, FIRST_RETRY_MS);
      const firstMs = Math.min(this.silenceMs, this.patience.goesOffline ? SILENT_AFTER_MS : Infinity);
      try {
        return await this.connect(Math.min(firstMs + extraMs, LIMITS.handshakeMs), signal);
      } catch (error) {
        signal.throwIfAborted();
        if (!(error instanceof DialError) || giveUp(error)) throw error;
        if (error.message !== lastReason) this.log.warn(`${error.message}; trying again`);
        this.failure = lastReason = error.message;
        this.retryMs = Math.min(this.retryMs, error.refused ? this.pace.retryIfRefusedMs : this.pace.retryMs);
      }
    }
  }

  /** For a call that has an answer to fall back on. Undefined if the server goes quiet before `work` is done. */
  unlessQuiet<T>(work: Promise<T>): Promise<T | undefined> {
    const { clock } = this;
    let timer: Timer | undefined;
    let isDone = false;
    const quiet = new Promise<undefined>((resolve) => {
      // The check waits for pending I/O, in case it was this process that paused and not the server.
      const wait = (ms: number): Timer => clock.setTimeout(() => clock.setImmediate(check), Math.ceil(ms));
      const check = (): void => {
        const msLeft = msUntilQuiet(this.connection);
        if (isDone || msLeft === 0) resolve(undefined);
        else timer = wait(msLeft);
      };
      timer = wait(msUntilQuiet(this.connection));
    });
    return Promise.race([work, quiet]).finally(() => {
      isDone = true;
      timer?.close();
    });
  }

  /** Pings the server, so that `problem` is up to date once this resolves. */
  async check(): Promise<void> {
    if (!this.connection) return;
    const answered = new Promise<void>((resolve) => {
      this.awaitingFrame.push(resolve);
      // The answer may be stuck behind a long frame, whose bytes show just as well that the server is there.
      this.clock.setTimeout(resolve, QUIET_AFTER_MS).unref();
    });
    this.ping();
    await this.unlessQuiet(answered);
  }

  send(frame: EncodedFrame, leaves?: Leaves): void {
    this.connection?.send(frame, leaves);
  }

  /** Sends now what would otherwise leave at the end of this turn of the event loop. */
  flush(): void {
    this.connection?.flush();
  }

  async end(): Promise<void> {
    this.ending.abort();
    this.send(encodeMessage(CONTROL.goodbye, {}));
    await this.connection?.end();
  }

  onFrame(frame: Frame): void {
    while (this.awaitingFrame.length > 0) this.awaitingFrame.pop()?.();
    if (frame.type === CONTROL.heartbeat.type)
      return this.onHeartbeat(decodeBody(CONTROL.heartbeat.body, frame).stamp);
    if (frame.type === CONTROL.missing.type)
      return this.user.onMissing(decodeBody(CONTROL.missing.body, frame));
    if (frame.type >= FIRST_CONTROL_TYPE) return;
    this.resumption.received++;
    this.idleBeats = 0;
    this.user.onFrame(frame);
    // Only a connection that works ends the backoff.
    this.retryMs = 0;
    this.unacknowledgedBytes += HEADER_BYTES + frame.body.length;
    const due = this.unacknowledgedBytes >= LIMITS.acknowledgeAfterBytes;
    if (++this.unacknowledgedFrames >= LIMITS.acknowledgeAfterFrames || due) this.sendHeartbeat(0);
  }

  onClose(reason: Error): void {
    // A server that keeps breaking the protocol does not count as reachable.
    const broken = reason instanceof ProtocolError;
    if (!broken) this.lastHeard = this.connection?.lastHeard ?? 0;
    this.connection = undefined;
    this.closedAt = this.clock.now();
    this.offlineAt = this.lastHeard + OFFLINE_AFTER_MS;
    if (broken) this.resumption.token = '';
    if (this.ending.signal.aborted) return;
    const name = this.address;
    this.failure = broken
      ? `${name} broke the protocol: ${reason.message}`
      : `lost ${name}: ${reason.message}`;
    this.log.warn(this.failure);
    this.retryMs = Math.min(this.retryMs, this.pace.retryMs);
    this.user.onDisconnected();
    this.pulse.onDisconnected();
    this.connectPatiently(this.ending.signal, () => false).then(
      () => {
        this.reconnects++;
        this.log.info(`reconnected to ${this.address}`);
      },
      (error: Error) => {
        if (!this.ending.signal.aborted) this.log.error(`cannot reconnect: ${error.message}`);
      },
    );
  }

  private attach({ endpoint, introduction, connection, welcome }: Arrival): void {
    if (welcome.resumed && welcome.token !== this.resumption.token)
      throw new ProtocolError('it resumed another session');
    if (!welcome.resumed)
      Object.assign(this.resumption, { route: welcome.route, token: welcome.token, received: 0 });
    this.address = endpointName(endpoint);
    this.serverMatcher.onConnected(this.address, introduction);
    this.connection = connection;
    this.baseRoundTripMs = this.idleBeats = 0;
    connection.deliverTo(this, welcome.features);
    keepAlive(
      connection,
      this.silenceMs,
      () => this.beat(),
      () => (this.patience.goesOffline ? OFFLINE_AFTER_SILENCE_MS : Infinity),
    );
    this.ping();
    this.user.onConnected(welcome);
  }

  private beat(): void {
    const beats = ++this.idleBeats;
    if (beats <= FIRST_STAMPED_BEATS || beats % STAMP_EVERY_BEATS === 0) this.ping();
    else this.sendHeartbeat(0);
    this.pulse.onHeartbeat();
  }

  /** Sends a heartbeat with a timestamp, which the server echoes to give the round trip time. */
  private ping(): void {
    this.sendHeartbeat(Math.ceil(this.clock.now() * 1000));
  }

  private sendHeartbeat(stamp: number): void {
    this.unacknowledgedBytes = this.unacknowledgedFrames = 0;
    this.send(encodeMessage(CONTROL.heartbeat, { received: this.resumption.received, stamp }));
  }

  private onHeartbeat(stamp: number): void {
    // This is the server's own heartbeat, first sent after a second. The connection has lasted, so end the backoff.
    if (stamp === 0) {
      this.retryMs = 0;
      return;
    }
    this.roundTripMs = Math.max(this.clock.now() - stamp / 1000, 0.001);
    this.baseRoundTripMs = Math.min(this.baseRoundTripMs || Infinity, this.roundTripMs);
  }
}
