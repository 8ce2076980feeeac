import type { Socket } from 'node:net';
import { type Greeting, decodeGreeting } from '../protocol/greeting';
import { HangUp } from './hang-up';

/** Reads the peer's greeting and leaves the socket paused. The caller limits the time. */
export function readGreeting(socket: Socket): Promise<Greeting> {
  return new Promise((resolve, reject) => {
    let received = Buffer.alloc(0);
    const onClose = (): void => reject(new HangUp());
    const onData = (chunk: Buffer): void => {
      received = Buffer.concat([received, chunk]);
      try {
        const greeting = decodeGreeting(received);
        if (!greeting) return;
        socket.pause().off('data', onData).off('close', onClose);
        resolve(greeting);
      } catch (error) {
        socket.destroy(error as Error);
      }
    };
    // The error listener stays, so that a reset during the hand-over cannot crash the process.
    socket.on('data', onData).on('close', onClose).on('error', reject);
  });
}
