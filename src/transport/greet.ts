import type { Socket } from 'node:net';
import { GREETING_BYTES, type Greeting, decodeGreeting } from '../protocol/greeting';
import { HangUp } from './hang-up';

/**
 * For a socket that passes to another process. A paused socket goes on reading until its buffer is full, and would
 * swallow the peer's next bytes. With these options, the greeting alone fills it.
 */
export const HAND_OVER_OPTIONS = { highWaterMark: GREETING_BYTES };

/** Reads the peer's greeting and leaves the socket paused. The caller limits the time. */
export function readGreeting(socket: Socket, isForHandOver = false): Promise<Greeting> {
  return new Promise((resolve, reject) => {
    let received = Buffer.alloc(0);
    const onClose = (): void => reject(new HangUp());
    const onData = (chunk: Buffer): void => {
      received = Buffer.concat([received, chunk]);
      try {
        const greeting = decodeGreeting(received);
        if (!greeting) return;
        socket.pause().off('data', onData).off('close', onClose);
        if (isForHandOver) socket.unshift(received);
        resolve(greeting);
      } catch (error) {
        socket.destroy(error as Error);
      }
    };
    // The error listener stays, so that a reset during the hand-over cannot crash the process.
    socket.on('data', onData).on('close', onClose).on('error', reject);
  });
}
