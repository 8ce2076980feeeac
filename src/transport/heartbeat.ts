import { LIMITS } from '../protocol/limits';
import type { Connection } from './connection';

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
