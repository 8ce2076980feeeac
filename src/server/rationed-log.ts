import type { Log } from '../platform/log';

const WINDOW_MS = 10_000;
const LINES_PER_WINDOW = 100;

/** Strangers can cause warnings, so these are rationed lest they fill the disk. */
export function rationWarnings(log: Log): Log {
  let count = 0;
  const endWindow = (): void => {
    if (count > LINES_PER_WINDOW) log.warn(`left out ${count - LINES_PER_WINDOW} more warnings`);
    count = 0;
  };
  return {
    error: (message) => log.error(message),
    info: (message) => log.info(message),
    debug: (message) => log.debug(message),
    warn(message) {
      if (count++ === 0) setTimeout(endWindow, WINDOW_MS).unref();
      if (count <= LINES_PER_WINDOW) log.warn(message);
    },
  };
}
