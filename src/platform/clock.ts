// Time as a dependency, so that a test can run hours of it in a moment and replay them exactly.

export interface Timer {
  /** Cancels it. */
  close(): void;
  /** Starts its wait again. */
  refresh(): Timer;
  /** Lets the process exit without it. */
  unref(): Timer;
}

export interface Clock {
  /** Milliseconds since some start. It never goes back. */
  now(): number;
  /** Milliseconds since 1970. It runs on through a suspend, and may jump. */
  wallMs(): number;
  /** For how many milliseconds in all this thread has had nothing to do. */
  idleMs(): number;
  setTimeout(run: () => void, ms: number): Timer;
  setInterval(run: () => void, ms: number): Timer;
  /** Runs later in this turn of the event loop. */
  setImmediate(run: () => void): void;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  wallMs: Date.now,
  idleMs: () => performance.nodeTiming.idleTime,
  setTimeout,
  setInterval,
  setImmediate,
};

/** Ends early, without an error, if `signal` aborts. */
export function sleep(clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const wake = (): void => {
      timer.close();
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const timer = clock.setTimeout(wake, ms);
    signal?.addEventListener('abort', wake);
  });
}
