import { LIMITS } from '../protocol/limits';
import type { Connection } from './connection';

/** One beat has been missed, and the next is due. Short enough for `netfs status` to wait for. */
export const QUIET_AFTER_MS = 2 * LIMITS.heartbeatMs;

/** For how much longer the peer counts as present if nothing more arrives. Zero if it does not. */
export function msUntilQuiet(connection: Connection | undefined): number {
  return connection ? Math.max(connection.lastHeard + QUIET_AFTER_MS - connection.clock.now(), 0) : 0;
}

/** Calls `beat` at each interval, and closes the connection when the peer has been silent too long. */
export function keepAlive(connection: Connection, silenceMs: number, beat: () => void): void {
  // Counting beats, not time, keeps a pause of this process from looking like the peer's silence.
  let silentBeats = 0;
  let lastHeard = connection.lastHeard;
  const timer = connection.clock
    .setInterval(() => {
      silentBeats = connection.lastHeard === lastHeard ? silentBeats + 1 : 0;
      lastHeard = connection.lastHeard;
      if (silentBeats * LIMITS.heartbeatMs >= silenceMs) {
        connection.close(new Error(`nothing arrived for ${Math.round(silenceMs / 1000)} s`));
      }
      if (connection.closed) timer.close();
      else beat();
    }, LIMITS.heartbeatMs)
    .unref();
}
