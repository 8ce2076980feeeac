import { LIMITS } from '../protocol/limits';
import type { Connection } from './connection';

/** One beat has been missed, and the next is due. Short enough for `netfs status` to wait for. */
export const QUIET_AFTER_MS = 2 * LIMITS.heartbeatMs;

/** For how much longer the peer counts as present if nothing more arrives. Zero if it does not. */
export function msUntilQuiet(connection: Connection | undefined): number {
  return connection ? Math.max(connection.lastHeard + QUIET_AFTER_MS - connection.clock.now(), 0) : 0;
}

/**
 * Calls `beat` at each interval, and closes the connection when the peer has been silent too long.
 * `silenceMs` is counted in whole beats, so it can run a beat late. `exactSilenceMs` is also kept between beats.
 */
export function keepAlive(
  connection: Connection,
  silenceMs: number,
  beat: () => void,
  exactSilenceMs = (): number => Infinity,
): void {
  const { clock } = connection;
  const closeAfter = (ms: number): void =>
    connection.close(new Error(`nothing arrived for ${Math.round(ms / 1000)} s`));
  const closeUnlessHeard = (since: number, limitMs: number): void => {
    if (connection.lastHeard === since) closeAfter(limitMs);
  };
  // Counting beats, not time, keeps a pause of this process from looking like the peer's silence.
  let silentBeats = 0;
  let lastHeard = connection.lastHeard;
  const timer = clock
    .setInterval(() => {
      silentBeats = connection.lastHeard === lastHeard ? silentBeats + 1 : 0;
      lastHeard = connection.lastHeard;
      const limitMs = exactSilenceMs();
      const msLeft = limitMs - Math.min(clock.now() - lastHeard, (silentBeats + 1) * LIMITS.heartbeatMs);
      if (silentBeats * LIMITS.heartbeatMs >= silenceMs) {
        closeAfter(silenceMs);
      } else if (msLeft < LIMITS.heartbeatMs) {
        const since = lastHeard;
        // The check waits for pending I/O, in case this process pauses meanwhile.
        const check = (): void => void clock.setImmediate(() => closeUnlessHeard(since, limitMs));
        clock.setTimeout(check, Math.max(Math.ceil(msLeft), 0)).unref();
      }
      if (connection.closed) timer.close();
      else beat();
    }, LIMITS.heartbeatMs)
    .unref();
}
