// Opens a TCP connection to whichever of a host's addresses answers first, as RFC 8305 describes.
// Node's autoSelectFamily drops each attempt when it starts the next, so it fails on a link with a long round trip.
import { type Socket, connect, isIP } from 'node:net';
import { type Clock, type Timer, systemClock } from '../platform/clock';
import { HostNames } from './host-names';

/** How long an address gets before the next is tried too, and a lookup before its previous answer is tried. */
const HEAD_START_MS = 250;

export interface Host {
  server: string;
  port: number;
}

/** The outside world as a client meets it. */
export interface Network {
  clock: Clock;
  names: HostNames;
  /** `server` is an IP address. */
  connect(host: Host): Socket;
  /** From 0 to 1. It keeps clients from all dialling again at once. */
  random(): number;
}

export const systemNetwork: Network = {
  clock: systemClock,
  names: new HostNames(),
  connect: ({ server, port }) => connect({ host: server, port, noDelay: true }),
  random: Math.random,
};

export const noAnswer = (): Error => new Error('no answer in time');

export class Reach {
  /** Rejects once every known address has failed. A lookup that is still under way then serves the next try. */
  readonly connected: Promise<Socket>;
  private readonly known = new Set<string>();
  private readonly untried: string[] = [];
  /** The sockets that are connecting, each with the timer that limits it. */
  private readonly attempts = new Map<Socket, Timer | undefined>();
  private headStart: Timer | undefined;
  private error: Error | undefined;
  private isOver = false;
  private resolve!: (socket: Socket) => void;
  private reject!: (error: Error) => void;

  /** `connectMs` limits TCP's handshake with each address. */
  constructor(
    private readonly network: Network,
    private readonly host: Host,
    private readonly connectMs: number | undefined,
  ) {
    this.connected = new Promise((resolve, reject) => ([this.resolve, this.reject] = [resolve, reject]));
    if (isIP(host.server)) this.add([host.server]);
    else this.lookUp(host.server);
  }

  /** Does nothing once it has connected. */
  giveUp(): void {
    this.end(this.known.size > 0 ? noAnswer() : Object.assign(noAnswer(), { syscall: 'getaddrinfo' }));
  }

  private lookUp(name: string): void {
    const { names, clock } = this.network;
    const tryLastAnswer = (): void => this.add(names.lastAnswer(name));
    this.headStart = clock.setTimeout(tryLastAnswer, HEAD_START_MS);
    names.lookUp(name).then(
      (addresses) => this.add(addresses),
      (error: Error) => {
        tryLastAnswer();
        if (this.known.size === 0) this.end(error);
      },
    );
  }

  private add(addresses: string[]): void {
    const fresh = addresses.filter((address) => !this.known.has(address));
    for (const address of fresh) this.known.add(address);
    this.untried.unshift(...fresh);
    if (fresh.length > 0) this.tryNext();
  }

  private tryNext(): void {
    const { clock } = this.network;
    const server = this.untried.shift();
    if (this.isOver || server === undefined) return;
    this.headStart?.close();
    if (this.untried.length > 0) this.headStart = clock.setTimeout(() => this.tryNext(), HEAD_START_MS);
    const socket = this.network.connect({ server, port: this.host.port });
    const limit = this.connectMs && clock.setTimeout(() => socket.destroy(noAnswer()), this.connectMs);
    this.attempts.set(socket, limit || undefined);
    socket.once('connect', () => this.end(socket));
    socket.on('error', (error) => this.onFailure(socket, error));
  }

  private onFailure(socket: Socket, error: NodeJS.ErrnoException): void {
    this.attempts.get(socket)?.close();
    this.attempts.delete(socket);
    // ECONNREFUSED is the most useful error: the machine is there, and the server is not.
    if (!this.error || error.code === 'ECONNREFUSED') this.error = error;
    this.tryNext();
    if (this.attempts.size === 0) this.end(this.error);
  }

  private end(outcome: Socket | Error): void {
    if (this.isOver) return;
    this.isOver = true;
    this.headStart?.close();
    for (const [socket, limit] of this.attempts) {
      limit?.close();
      if (socket !== outcome) socket.destroy();
    }
    if (outcome instanceof Error) this.reject(outcome);
    else this.resolve(outcome);
  }
}
