// Bounds the connections that have not finished their handshake, in number and in time.
import type { Socket } from 'node:net';
import { LIMITS } from '../protocol/limits';

export class HandshakeGate {
  private readonly waiting = new Set<Socket>();

  async pass<T>(socket: Socket, handshake: () => Promise<T>): Promise<T> {
    // Dropping the oldest, not the newest, means that idle connections cannot lock real clients out.
    const [oldest] = this.waiting;
    if (oldest && this.waiting.size >= LIMITS.handshakes) {
      this.waiting.delete(oldest);
      oldest.destroy(new Error('too many handshakes are under way'));
    }
    this.waiting.add(socket);
    socket.on('error', () => socket.destroy());
    const timer = setTimeout(
      () => socket.destroy(new Error('the handshake took too long')),
      LIMITS.handshakeMs,
    );
    try {
      return await handshake();
    } catch (error) {
      socket.destroy();
      throw error;
    } finally {
      clearTimeout(timer);
      this.waiting.delete(socket);
    }
  }
}
