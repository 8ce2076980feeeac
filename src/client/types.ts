export interface IdPair {
  server: number;
  client: number;
}

/** The client's settings, with the key read. */
export interface ClientOptions {
  server: string;
  port: number;
  mountPoint: string;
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

export interface MountStatus {
  server: string;
  port: number;
  mountPoint: string;
  /** The mode in force: the server's switch and this mount's own. */
  readWrite: boolean;
  encrypted: boolean;
  /** Whether both ends compress where that is faster. */
  compressed: boolean;
  link: 'connected' | 'reconnecting';
  /** Why it is reconnecting. */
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
}

export interface RunningClient {
  status(): MountStatus;
  /** Applies this mount's own `readWrite`. Returns false if that takes a new mount. */
  setReadWrite(readWrite: boolean): boolean;
  /** Unmounts, within a few seconds even if the server is away. */
  stop(): void;
  /** Settles once unmounted, by anyone. Rejects with a Failure if written data was left unsent. */
  ended: Promise<void>;
}
