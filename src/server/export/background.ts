// Calls that nearly always wait for a disk, such as fsync, run on libuv's pool and keep no order.
// Each disk gets only a share of that pool, so that a slow one leaves threads for the others.
import * as fs from 'node:fs';
import { promisify } from 'node:util';

const SHARES = { read: 12, write: 8, close: 4 };

export const BACKGROUND_THREADS = 2 * (SHARES.read + SHARES.write + SHARES.close);

export type BackgroundKind = keyof typeof SHARES;

export const poolCalls = {
  read: promisify(fs.read),
  fsync: promisify(fs.fsync),
  fdatasync: promisify(fs.fdatasync),
  close: promisify(fs.close),
};

interface Lane {
  running: number;
  waiting: (() => void)[];
}

const lanes = new Map<string, Lane>();

export async function inBackground<T>(
  disk: number,
  kind: BackgroundKind,
  work: () => Promise<T>,
): Promise<T> {
  const key = `${kind} ${disk}`;
  const lane = lanes.get(key) ?? { running: 0, waiting: [] };
  lanes.set(key, lane);
  if (lane.running < SHARES[kind]) lane.running++;
  else await new Promise<void>((resolve) => lane.waiting.push(resolve));
  try {
    return await work();
  } finally {
    const next = lane.waiting.shift();
    if (next) next();
    else if (--lane.running === 0) lanes.delete(key);
  }
}
