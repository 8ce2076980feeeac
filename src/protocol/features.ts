/** Additions to protocol version 1. A session has those that both ends name in the handshake. */
export const Feature = {
  birthTimes: 1,
  acls: 2,
  /** The `locksLost` notice, with which a session outlasts the loss of a lock. */
  longSleep: 4,
  /** The request flag `independent`. */
  overtaking: 8,
  /** The `noAccessTime` and `append` flags of an open, and `ahead` in a listing. */
  openFlags: 16,
  pauseWriting: 32,
  /** The attribute flag `ignoresCase`. */
  caseFolding: 64,
  /** `unless` in an open, and the operation `reread`. */
  digests: 128,
  compression: 256,
  /** The operations `deliver`, `endJournal` and `room`, and the attribute flag `predictable`. */
  writeBack: 512,
  /** The `events` notice, and the operation `pin`. */
  watchEvents: 1024,
  /** The server answers an `inquiry`. Its greeting says so too, but anybody can alter that. */
  introductions: 2048,
  /** The operation `claim`, and the request flag `ticketed`. */
  claims: 4096,
  /** The operation `forgetClient`. */
  cleanUp: 8192,
  /** The operation `change`. */
  batches: 16384,
  /** The operation `fetch`. */
  fetches: 32768,
  /** The request flag `followsJournal`. */
  pipelining: 65536,
  /** The operations `survey` and `syncDisk`, and `isForCopy` in `pin`. */
  pinnedDirectories: 131072,
  /** The operations `sketch`, `sketchedChange`, `probe` and `keep`, and the frames `missing` and `supply`. */
  deltas: 262144,
} as const;

export const ALL_FEATURES = Object.values(Feature).reduce<number>((all, bit) => all | bit, 0);

export const featureNames = (features: number): string[] =>
  Object.entries(Feature).flatMap(([name, bit]) => (features & bit ? [name] : []));
