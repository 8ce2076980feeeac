// Most calls are answered from the cache, and a promise at each step would cost more than the answer.

/** A result that is there at once, or else its promise. */
export type Soon<T> = T | Promise<T>;

/** As `then`, and at once if the value is there. */
export const after = <T, U>(value: Soon<T>, next: (value: T) => Soon<U>): Soon<U> =>
  value instanceof Promise ? value.then(next) : next(value);
