import { hasCode } from '../platform/libc';

export class HangUp extends Error {
  constructor() {
    super('the other end closed the connection');
  }
}

export const isHangUp = (error: unknown): boolean =>
  error instanceof HangUp || hasCode(error, 'ECONNRESET', 'EPIPE');
