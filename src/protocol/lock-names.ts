// Programs exclude each other by making a name that only one of them can have. These are the usual such names.

/** `block` and `clock` do not count inside a name. */
export const looksLikeLock = (name: string): boolean =>
  /(?<![bc])lock|lock$|mutex|\.(lck|lk|pid|sw[a-p])$|^lck\.|^\.#/i.test(name);

export const looksLikeLockDirectory = (name: string): boolean => /^\.?locks?$/i.test(name);
