// When an invitation ends. A Pi's wall clock is wrong until it has synced, so the 15 minutes are counted in uptime.
import { readBootId, uptimeMs } from '../../platform/boot';

const INVITATION_MS = 15 * 60_000;
/** How far another server's wall clock may be ahead of this one's. */
const SKEW_MS = 60_000;
const ALREADY_OVER = 0;

/** Earlier releases stored no `madeIn`. Its two numbers add up to `madeAt`, which shows damage to any of the three. */
export interface Stamp {
  madeAt: string;
  madeIn?: { boot: string; bootedAtMs: number; uptimeMs: number } | undefined;
}

export interface Lifetime {
  /** By the wall clock. */
  madeAtMs: number;
  /** In this machine's uptime. */
  endsAtMs: number;
  /** False if another server may judge the time better, so this one must not mark the invitation as expired. */
  isFinal: boolean;
}

export function stampNow(): Stamp {
  const [boot, wallMs, now] = [readBootId(), Date.now(), uptimeMs()];
  const madeIn = boot ? { boot, bootedAtMs: wallMs - now, uptimeMs: now } : undefined;
  return { madeAt: new Date(wallMs).toISOString(), madeIn };
}

/** Call this once and keep the result, so that no later step of the wall clock prolongs the invitation. */
export function lifetimeOf({ madeAt, madeIn }: Stamp, isInCluster: boolean): Lifetime {
  const [madeAtMs, now] = [Date.parse(madeAt), uptimeMs()];
  const ageMs = Date.now() - madeAtMs;
  const byWallClock = isFromTheFuture(madeAtMs) ? ALREADY_OVER : now + INVITATION_MS - Math.max(ageMs, 0);
  if (madeIn?.boot === readBootId()) {
    const byUptime = madeIn.uptimeMs > now ? ALREADY_OVER : madeIn.uptimeMs + INVITATION_MS;
    const isWhole = madeIn.bootedAtMs + madeIn.uptimeMs === madeAtMs;
    return { madeAtMs, endsAtMs: isWhole ? byUptime : Math.min(byUptime, byWallClock), isFinal: true };
  }
  // Nothing tells for how long a machine was off. In a cluster, the other boot may be another server's.
  const isFromBeforeBoot = madeIn !== undefined && (!isInCluster || ageMs > now);
  return { madeAtMs, endsAtMs: isFromBeforeBoot ? ALREADY_OVER : byWallClock, isFinal: !isInCluster };
}

export const isFromTheFuture = (madeAtMs: number): boolean => madeAtMs > Date.now() + SKEW_MS;

/** Zero once the invitation has expired. */
export function msLeftOf(lifetime: Lifetime | undefined): number {
  if (!lifetime || isFromTheFuture(lifetime.madeAtMs)) return 0;
  return Math.max(lifetime.endsAtMs - uptimeMs(), 0);
}

/** The expiry by the present wall clock. Unless that clock is set, each call gives exactly the same time. */
export function expiryOf(lifetime: Lifetime): Date {
  const [planned, counted] = [lifetime.madeAtMs + INVITATION_MS, Date.now() + msLeftOf(lifetime)];
  return new Date(Math.abs(planned - counted) < 1000 ? planned : counted);
}
