import * as crypto from 'node:crypto';

/**
 * SHA-256, as `bytes`. With it a client says what data it has, so that the same need not be sent again.
 * The first form is twice as fast for a small file, and needs Node 20.12.
 */
export const digestOf: (data: Uint8Array) => string =
  'hash' in (crypto as object)
    ? (data) => crypto.hash('sha256', data, 'binary')
    : (data) => crypto.createHash('sha256').update(data).digest('binary');
