// Calls that nearly always wait for a disk, such as fsync, run on libuv's pool and keep no order.
// Each disk gets only a share of that pool, so that a slow one leaves threads for the others.
import * as fs from 'node:fs';
import { promisify } from 'node:util';
import { Limiter } from '../../platform/limiter';
import { syncDisk } from '../../platform/files';

const SHARES = { read: 12, write: 8, close: 4 };

export const BACKGROUND_THREADS = 2 * (SHARES.read + SHARES.write + SHARES.close);

export type BackgroundKind = keyof typeof SHARES;

export const poolCalls = {
  read: promisify(fs.read),
  fsync: promisify(fs.fsync),
  fdatasync: promisify(fs.fdatasync),
  syncDisk,
  close: promisify(fs.close),
};

/** By kind and disk. */
const lanes = new Map<string, Limiter>();

export function inBackground<T>(disk: number, kind: BackgroundKind, work: () => Promise<T>): Promise<T> {
  const key = `${kind} ${disk}`;
  const lane = lanes.get(key) ?? new Limiter(SHARES[kind]);
  lanes.set(key, lane);
  return lane.run(work);
}
