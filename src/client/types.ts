/** Reading this extended attribute waits for all changes, and gives the refused ones as JSON. For `netfs sync`. */
export const SYNC_XATTR = 'system.netfs.sync';

export interface IdPair {
  server: number;
  client: number;
}

/** The client's settings, with the key read. */
export interface ClientOptions {
  server: string;
  port: number;
  fallback: { server: string; port: number }[];
  /** From the export's root, which is the empty path. */
  path: string;
  mountPoint: string;
  containSymlinks: boolean;
  readWrite: boolean;
  /** Name or number. Undefined means the caller. */
  user: string | number | undefined;
  idMap: 'user' | 'identity';
  uidMap: IdPair[];
  gidMap: IdPair[];
  key: Buffer | undefined;
  allowOther: boolean;
  /** Seconds. */
  timeout: number;
  consistency: 'cached' | 'strict';
  /** Bytes. */
  cacheSize: number;
  cacheDir: string | undefined;
  /** Bytes. */
  diskCacheSize: number;
  offlineReads: boolean;
  compression: 'auto' | 'off';
  writeBack: boolean;
  stateDir: string;
  watchEvents: boolean;
}

export interface HitCount {
  hits: number;
  misses: number;
}

export interface DiskCacheStatus extends HitCount {
  directory: string;
  bytes: number;
  limit: number;
  /** Why nothing is being stored. */
  problem: string | null;
}

/** A change that was accepted, and that the server did not take. */
export interface Refusal {
  /** From the export's root. */
  path: string;
  /** ECANCELED if it needed an earlier change that was refused. */
  error: string;
  /** The plain file that has its data, if it had any. */
  keptAs: string | null;
  message: string;
}

export interface WriteBackStatus {
  stateDir: string;
  /** The backlog. */
  changes: number;
  bytes: number;
  /** The changes that the server has answered, as far as any refusal among them is listed. */
  delivered: number;
  refused: number;
  /** Of those, the ones since the last `netfs sync`. */
  unreported: number;
  /** The latest of them. */
  refusals: Refusal[];
}

export interface WatchStatus {
  /** Why watchers hear of no changes, or not of all. */
  problem: string | null;
  /** The files and directories that have a watch. */
  watched: number;
  /** The directories that are listed again and again, since the server cannot report their changes. */
  polled: number;
  /** The changes that were told, and those that could not be. */
  told: number;
  failed: number;
}

export interface MountStatus {
  server: string;
  port: number;
  /** Where the server is, or last was: `server` or one of `fallback`, with its port. */
  address: string;
  cluster: string | null;
  path: string;
  mountPoint: string;
  /** The mount point held files of its own. */
  hidesFiles: boolean;
  /** The mode in force: the server's switch and this mount's own. */
  readWrite: boolean;
  encrypted: boolean;
  /** Whether both ends compress where that is faster. */
  compressed: boolean;
  link: 'connected' | 'reconnecting';
  /** Why it is reconnecting, or why changes wait. */
  linkProblem: string | null;
  /** With `offlineReads`, while the server is away: when it was last heard, in ISO 8601. */
  offlineSince: string | null;
  /** What is off or slower because the server is an older release. */
  missingFeatures: string[];
  roundTripMs: number;
  reconnects: number;
  requests: number;
  bytesIn: number;
  bytesOut: number;
  openFiles: number;
  cache: { bytes: number; limit: number; metadata: HitCount; data: HitCount };
  diskCache: DiskCacheStatus | null;
  writeBack: WriteBackStatus | null;
  watchEvents: WatchStatus | null;
}

/** For a mount that waits for a server which is down. */
export interface Waiting {
  signal: AbortSignal;
  onProblem(problem: string): void;
}

export interface RunningClient {
  status(): MountStatus;
  /** Applies this mount's own `readWrite`. Returns false if that takes a new mount. */
  setReadWrite(readWrite: boolean): boolean;
  /** Unmounts, within a few seconds even if the server is away. */
  stop(): void;
  /** Settles once unmounted, by anyone. Rejects with a Failure if written data was left unsent or refused. */
  ended: Promise<void>;
}
