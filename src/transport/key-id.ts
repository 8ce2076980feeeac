import { createHmac } from 'node:crypto';

/** Names a key in the open part of a handshake, and says nothing about the key itself. */
export const keyIdOf = (key: Buffer): string =>
  createHmac('sha256', key).update('netfs key id').digest('hex').slice(0, 16);
