// What `offlineReads` does to calls that are waiting when the server goes away.
import { sleep } from '../../platform/clock';
import type { Soon } from '../../platform/soon';
import { Unreachable, WentOffline } from '../errors';
import type { Context } from './context';

const CHECK_MS = 100;

/** Waits for `work` only as long as the mount is online. */
export async function untilOffline({ cache, clock }: Context, work: Promise<void>): Promise<void> {
  if (!cache.trust.mayGoOffline) return work;
  const done = work.then(() => true);
  while (!cache.trust.isOffline) if (await Promise.race([done, sleep(clock, CHECK_MS)])) return;
}

/**
 * A call that was waiting for the server when the mount went offline starts again. The cache then answers it,
 * or else it waits until the link gives up.
 */
export function orFromCache<T>(context: Context, attempt: () => Soon<T>): Soon<T> {
  const { cache, remote } = context;
  const result = attempt();
  if (!remote.link.goesOffline || !(result instanceof Promise)) return result;
  return result.catch((error: unknown) => {
    if (error instanceof WentOffline) return orFromCache(context, attempt);
    if (error instanceof Unreachable && cache.trust.isOffline) return attempt();
    throw error;
  });
}
