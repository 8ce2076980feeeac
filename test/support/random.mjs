import { createCipheriv, createHash } from 'node:crypto';

/** The seed in NETFS_SEED, to replay a failure, or else `fallback`. */
export function seedOr(fallback) {
  return Number(process.env.NETFS_SEED ?? fallback);
}

/** A repeatable generator. An AES key stream makes large buffers as cheaply as single numbers. */
export function seededRandom(seed) {
  const key = createHash('sha256').update(String(seed)).digest();
  const keyStream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  let ahead = Buffer.alloc(0);
  let used = 0;
  /** Returns where the bytes start in `ahead`. */
  function take(length) {
    if (used + length > ahead.length) {
      ahead = Buffer.concat([ahead.subarray(used), keyStream.update(Buffer.alloc(length + 4096))]);
      used = 0;
    }
    used += length;
    return used - length;
  }
  function bytes(length) {
    const at = take(length);
    return ahead.subarray(at, at + length);
  }
  function fraction() {
    const at = take(6);
    return ahead.readUIntLE(at, 6) / 2 ** 48;
  }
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
