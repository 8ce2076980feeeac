// A link with delays and cuts. It carries bytes, so the real handshake and framing run over it.
import { EventEmitter } from 'node:events';
import { Lane } from './scheduler.mjs';

const systemError = (code) => Object.assign(new Error(code), { code });

/** As much of net.Socket as NetFS uses. */
class Socket extends EventEmitter {
  destroyed = false;
  writableEnded = false;
  peer;
  /** What it sends no longer arrives, and nobody is told. */
  isCut = false;
  #paused = false;
  #unread = [];

  constructor(network) {
    super();
    this.network = network;
    this.lane = new Lane(network.scheduler);
  }

  write(data, done) {
    const bytes = Buffer.from(data);
    // In two parts now and then, so that a cut can fall inside a frame.
    const { random, scheduler } = this.network;
    const split = random.chance(0.1) ? random.int(1, bytes.length) : bytes.length;
    for (const part of [bytes.subarray(0, split), bytes.subarray(split)])
      if (part.length > 0) this.send(() => this.peer.receive(part));
    if (done) scheduler.after(0, done);
    this.emit('sent');
  }

  send(arrive) {
    this.lane.add(this.network.delayMs(), () => this.isCut || arrive());
  }

  receive(bytes) {
    this.#unread.push(bytes);
    this.#deliver();
  }

  setNoDelay() {}

  isPaused() {
    return this.#paused;
  }

  pause() {
    this.#paused = true;
    return this;
  }

  resume() {
    this.#paused = false;
    this.network.scheduler.after(0, () => this.#deliver());
    return this;
  }

  end() {
    this.writableEnded = true;
    this.send(() => this.peer.destroy());
  }

  destroy(error) {
    if (this.destroyed) return;
    this.destroyed = true;
    this.network.sockets.delete(this);
    this.send(() => this.peer?.destroy());
    this.network.scheduler.after(0, () => {
      if (error) this.emit('error', error);
      this.emit('close');
    });
  }

  #deliver() {
    while (!this.#paused && !this.destroyed && this.#unread.length > 0)
      this.emit('data', this.#unread.shift());
  }
}

export class Network {
  sockets = new Set();
  /** Takes each new connection. Undefined while no server listens. */
  listener;
  #downUntil = 0;
  #client = new EventEmitter().setMaxListeners(0);

  /** `maxDelayMs` is for one direction. */
  constructor(scheduler, random, maxDelayMs) {
    this.scheduler = scheduler;
    this.random = random;
    this.delayMs = () => maxDelayMs * (0.2 + 0.8 * random.fraction());
  }

  /** The `Network` of transport/dial.ts. */
  get forClient() {
    return { clock: this.scheduler.clock, connect: () => this.#connect(), random: this.random.fraction };
  }

  /** Whether a connection exists that carries bytes. */
  get isUp() {
    for (const { peer, isCut } of this.sockets) if (peer && !peer.destroyed && !isCut) return true;
    return false;
  }

  /** Resolves once the client has sent this many more packets. */
  afterRequests(count) {
    return new Promise((resolve) => {
      const onSent = () => {
        if (--count > 0) return;
        this.#client.off('sent', onSent);
        resolve();
      };
      this.#client.on('sent', onSent);
    });
  }

  /** What is on the way is lost. With `noticed`, both ends get an error; without, they hear nothing more. */
  cut(forMs, noticed) {
    this.#downUntil = Math.max(this.#downUntil, this.scheduler.now + forMs);
    for (const socket of [...this.sockets]) {
      socket.isCut = true;
      if (noticed) socket.destroy(systemError('ECONNRESET'));
    }
  }

  #connect() {
    const near = new Socket(this).on('sent', () => this.#client.emit('sent'));
    this.sockets.add(near);
    if (this.scheduler.now < this.#downUntil) {
      this.scheduler.after(this.delayMs(), () => near.destroy(systemError('EHOSTUNREACH')));
      return near;
    }
    near.send(() => {
      if (near.destroyed) return;
      if (!this.listener) return near.destroy(systemError('ECONNREFUSED'));
      const far = new Socket(this);
      this.sockets.add(far);
      [near.peer, far.peer] = [far, near];
      far.send(() => near.emit('connect'));
      this.listener(far);
    });
    return near;
  }
}
