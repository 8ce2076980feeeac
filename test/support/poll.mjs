import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Calls `check` until it returns something truthy, and returns that. A throw counts as "not yet",
 * and the last one is reported if time runs out.
 */
export async function pollUntil(what, check, { timeoutMs = 10_000, intervalMs = 10 } = {}) {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    let cause;
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) {
      const detail = cause ? `: ${cause.message}` : '';
      throw new Error(`waited ${timeoutMs} ms in vain for ${what}${detail}`, { cause });
    }
    await sleep(intervalMs);
  }
}

/** Repeats `assertions` until they pass. */
export async function eventually(assertions, options) {
  const passes = async () => {
    await assertions();
    return true;
  };
  await pollUntil('the assertions to hold', passes, options);
}

/** Settles like `promise`, or rejects after `timeoutMs`. */
export function within(timeoutMs, what, promise) {
  let timer;
  const expiry = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`waited ${timeoutMs} ms in vain for ${what}`)), timeoutMs);
  });
  return Promise.race([promise, expiry]).finally(() => clearTimeout(timer));
}
