// A TCP relay on loopback that stands in for a network: it delays, caps, cuts, stalls and splits
// the stream, and counts what crosses it. "Up" is towards the server and "down" is back.
import { once } from 'node:events';
import net from 'node:net';
import { prepareAlarms } from './relay-alarm.mjs';
import { Lane } from './relay-lane.mjs';
import { narrowListener, narrowSocket } from './relay-sockets.mjs';

const LOOPBACK = '127.0.0.1';
const SOCKET_OPTIONS = { allowHalfOpen: true, noDelay: true, highWaterMark: 1 << 20 };

/**
 * @param {object} options
 * @param {number} options.targetPort The server's port on loopback.
 * @param {number} [options.port] Where to listen. Any free port by default.
 * @param {number} [options.roundTripMs] Added delay, half in each direction.
 * @param {number} [options.megabitsPerSecond] The cap on each direction.
 * @param {(direction: 'up' | 'down', chunk: Buffer) => void} [options.tap] Sees all traffic.
 */
export async function startRelay(options) {
  await prepareAlarms();
  const relay = new Relay(options);
  await relay.listen(options.port ?? 0);
  return relay;
}

class Relay {
  #connections = new Set();
  #refusing = false;
  #counts = { bytesUp: 0, bytesDown: 0, roundTrips: 0, connections: 0 };
  #server = net.createServer(SOCKET_OPTIONS, (client) => this.#relay(client));
  #wires;
  #capped;
  #tap;

  constructor({ targetPort, roundTripMs = 0, megabitsPerSecond = Infinity, tap }) {
    const wire = { delayMs: roundTripMs / 2, bytesPerMs: megabitsPerSecond * 125, freeAt: 0 };
    this.#wires = { up: { ...wire }, down: { ...wire } };
    this.#capped = megabitsPerSecond !== Infinity;
    this.#tap = tap;
    this.targetPort = targetPort;
  }

  async listen(port) {
    await once(this.#server.listen(port, LOOPBACK), 'listening');
    if (this.#capped) narrowListener(this.#server);
    this.port = this.#server.address().port;
  }

  /**
   * Totals so far. `roundTrips` is the longest chain in which each request left after the reply
   * before it had arrived, so requests in flight together count once. It needs some delay.
   */
  counts() {
    return { ...this.#counts };
  }

  /** Resets every connection. What was on the wire is lost. */
  cut() {
    for (const { client, server } of this.#connections) {
      for (const socket of [client, server]) {
        if (socket.connecting || socket.destroyed || socket.writableEnded) socket.destroy();
        else socket.resetAndDestroy();
      }
    }
  }

  /** Holds all traffic, even the news of a close, until `resume`. New connections are silent too. */
  stall(directions = ['up', 'down']) {
    for (const direction of directions) this.#wires[direction].stalled = true;
  }

  /** Silences the present connections for good, as a router that forgot them does. New ones work. */
  abandon() {
    for (const lane of this.#lanes()) lane.abandoned = true;
  }

  /** Resets new connections until `resume`, and counts them in `refusals`. */
  refuse() {
    this.refusals = 0;
    this.#refusing = true;
  }

  resume() {
    this.#refusing = this.#wires.up.stalled = this.#wires.down.stalled = false;
    for (const lane of this.#lanes()) lane.pump();
  }

  /** Delivers in separate pieces of `pieceSize(bytesLeftInChunk)` bytes. No argument ends it. */
  split(pieceSize) {
    this.#wires.up.pieceSize = this.#wires.down.pieceSize = pieceSize;
  }

  async close() {
    if (!this.#server.listening) return;
    const closed = once(this.#server.close(), 'close');
    this.cut();
    await closed;
  }

  #lanes() {
    return [...this.#connections].flatMap((connection) => connection.lanes);
  }

  #relay(client) {
    if (this.#refusing) {
      this.refusals++;
      client.resetAndDestroy();
      return;
    }
    const counts = this.#counts;
    counts.connections++;
    const server = this.#capped ? narrowSocket(SOCKET_OPTIONS) : new net.Socket(SOCKET_OPTIONS);
    server.connect(this.targetPort, LOOPBACK).setNoDelay(true);

    let roundTripAtServer = counts.roundTrips;
    const up = new Lane(client, server, this.#wires.up, {
      stamp: (chunk) => {
        counts.bytesUp += chunk.length;
        this.#tap?.('up', chunk);
        return counts.roundTrips + 1;
      },
      arrived: (roundTrip) => (roundTripAtServer = roundTrip),
    });
    const down = new Lane(server, client, this.#wires.down, {
      stamp: (chunk) => {
        counts.bytesDown += chunk.length;
        this.#tap?.('down', chunk);
        return roundTripAtServer;
      },
      arrived: (roundTrip) => (counts.roundTrips = Math.max(counts.roundTrips, roundTrip)),
    });

    const connection = { client, server, lanes: [up, down] };
    this.#connections.add(connection);
    for (const socket of [client, server]) {
      socket.on('close', () => {
        for (const lane of connection.lanes) lane.pump();
        if (client.destroyed && server.destroyed) this.#connections.delete(connection);
      });
    }
  }
}
