import { createCipheriv, createHash } from 'node:crypto';

/** The seed in NETFS_SEED, to replay a failure, or else `fallback`. */
export function seedOr(fallback) {
  return Number(process.env.NETFS_SEED ?? fallback);
}

/** A repeatable generator. An AES key stream makes large buffers as cheaply as single numbers. */
export function seededRandom(seed) {
  const key = createHash('sha256').update(String(seed)).digest();
  const keyStream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  const bytes = (length) => keyStream.update(Buffer.alloc(length));
  const fraction = () => bytes(6).readUIntLE(0, 6) / 2 ** 48;
  /** A whole number from `min` to `max`, both included. */
  const int = (min, max) => min + Math.floor(fraction() * (max - min + 1));
  return {
    bytes,
    fraction,
    int,
    chance: (probability) => fraction() < probability,
    pick: (choices) => choices[int(0, choices.length - 1)],
  };
}
