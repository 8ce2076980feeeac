const KiB = 1024;
const MiB = 1024 * KiB;

/** The bounds that both ends keep. docs/protocol.md says what happens beyond each. */
export const LIMITS = {
  /** File data in one write, and so in one atomic append. */
  dataBytes: MiB,
  readBytes: 256 * KiB,
  /** The unit in which a client caches data, and in which both ends read a source. */
  blockBytes: 128 * KiB,
  /** A part of a sketch. A small edit costs one or two. */
  partBytes: 32 * KiB,
  partsPerSketch: 128,
  suggestions: 4,
  /** A smaller file is not searched for data. */
  leastSourceBytes: 512 * KiB,
  frameBytes: MiB + 128 * KiB,
  /** The highest compression ratio of a body. It bounds the memory that one frame can take. */
  expansion: 256,
  handshakeFrameBytes: 4 * KiB,
  nameBytes: 255,
  pathBytes: 32 * KiB,
  linkBytes: 4095,
  listEntries: 4096,
  /** An ACL up to this size travels with the attributes. */
  inlineAclBytes: 512,
  copyBytes: 64 * MiB,
  lockWaitMs: 1000,
  /** Read-only devices' locks give way to writers this often. First no new file can be locked, and then all are free. */
  writersTurnEveryMs: 20_000,
  writersTurnNoticeMs: 1000,
  writersTurnMs: 500,
  /** How many names are searched for another name of a confined device's open file. */
  searchedNames: 200_000,

  requestsInFlight: 512,
  requestBytesInFlight: 12 * MiB,
  /** Sent by the server and not yet acknowledged. */
  unacknowledgedBytes: 8 * MiB,
  unacknowledgedFrames: 4096,
  /** A client acknowledges at the latest after this much. */
  acknowledgeAfterBytes: 64 * KiB,
  acknowledgeAfterFrames: 256,
  /** Open files and listings of one session, and its locked ranges in one file. */
  handles: 16384,

  sessions: 1024,
  /** Connections that one process has accepted and that have not finished the handshake. */
  handshakes: 1024,
  handshakeMs: 10_000,
  heartbeatMs: 1000,
  serverSilenceMs: 15_000,
  /** How long a session without a connection keeps its locks from others, and how long its open files. */
  graceMs: 60_000,
  sleepMs: 24 * 60 * 60 * 1000,
  /** What the sleeping sessions of one worker may keep together. */
  sleepingFiles: 65536,
  sleepingBytes: 64 * MiB,

  /** How long a client may trust what the server watches for it, and what it cannot watch. */
  watchedAgeMs: 30_000,
  unwatchedAgeMs: 1000,
  /** How much longer than that the server watches, and how often it looks for watches to end. */
  leaseSlackMs: 5000,
  /** For how long a client counts a directory as one that others are changing, or that it is changing itself. */
  latelyMs: 5000,
  /** With `offlineReads`: the longest gap in the link that only pauses a mount which is at work. */
  gapAtWorkMs: 12_000,
  /** What a client has the server watch for programs that hide their watches. A Pi may allow only 8,192 in all. */
  presumedWatches: 1024,
  /** Longer than the kernel keeps a mapped page dirty. Until then, writes to it move no time. */
  timesReliableAfterMs: 60_000,
  changesPerBatch: 64,
  filesPerFetch: 64,
  /** The notes in a journal's ledger and in a mount's, and how many ledgers of each kind a server keeps. */
  journalSlots: 4096,
  mountSlots: 1024,
  journalLedgers: 4096,
  mountLedgers: 16384,
  /** What a client accepts while the server is away. */
  backlogChanges: 50_000,
  backlogBytes: 512 * MiB,
  /** For how long after its last use a client keeps renewing what it has cached. */
  renewalMs: 5 * 60_000,
} as const;

export const blockAt = (offset: number): number => Math.floor(offset / LIMITS.blockBytes);
