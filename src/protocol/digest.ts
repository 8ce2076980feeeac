import { createHash } from 'node:crypto';

/** SHA-256, as `bytes`. With it a client says what data it has, so that the same need not be sent again. */
export const digestOf = (data: Uint8Array): string => createHash('sha256').update(data).digest('binary');
