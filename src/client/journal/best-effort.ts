/** Returns undefined if `work` throws. For work in `stateDir` whose failure is harmless, or is reported elsewhere. */
export function bestEffort<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
