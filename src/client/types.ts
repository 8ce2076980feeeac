import type { Refusal } from './journal/journal';

/** Reading this extended attribute waits for all changes, and gives the refused ones as JSON. For `netfs sync`. */
export const SYNC_XATTR = 'system.netfs.sync';

/** With `start.ID` or `end.ID` after it, on the mount's root: reading it is a step of `netfs resolve` for that note. */
export const RESOLVE_XATTR = 'system.netfs.resolve.';

/** Reading these pins a directory, and ends the pin whose id follows. For `netfs pin` and `netfs unpin`. */
export const PIN_XATTR = 'system.netfs.pin';
export const UNPIN_XATTR = 'system.netfs.unpin.';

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

export type { Refusal };

/** Something in `stateDir` that the server lacks, or may lack, and that no running client is delivering. */
export interface Leftover {
  kind: 'undelivered' | 'damaged' | 'unreadable' | 'rescued' | 'refused';
  /** The file in `stateDir`. */
  path: string;
  /** Where the changes were made. Null if that is unknown. */
  mountPoint: string | null;
  /** The number of changes, for a journal. */
  changes: number;
  /** Says what is wrong and how to fix it. */
  message: string;
}

export interface StateStatus {
  directory: string;
  /** The ids of all journals there, damaged ones too, and of those that this client has. */
  journals: string[];
  held: string[];
  /** Only this mount's leftovers. */
  leftovers: Leftover[];
}

export interface WriteBackStatus {
  stateDir: string;
  /** The backlog. */
  changes: number;
  bytes: number;
  /** The settled changes. It advances only once every refusal among them is listed. */
  delivered: number;
  refused: number;
  /** The refusals since the last `netfs sync`. */
  unreported: number;
  /** The latest refusals. */
  refusals: Refusal[];
  /** Why changes wait for the server, with the cure. */
  problem: string | null;
}

export interface PinStatus {
  id: number;
  /** From the mount's root. */
  path: string;
  /** All of it is there, so it can be used without the server. */
  complete: boolean;
  /** It has all of the server's changes so far. */
  current: boolean;
  files: number;
  bytes: number;
  /** What is still to fetch. Directories that have yet to be listed count as files. */
  missingFiles: number;
  missingBytes: number;
  problem: string | null;
}

export interface PinsStatus {
  pins: PinStatus[];
  /** The directory in `stateDir` that has their names and changes. */
  store: string;
  /** The pins answer in the server's place: it is away, or does not have their changes yet. */
  isLocal: boolean;
  /** What the server lacks, and what the delivery under way has sent. */
  undelivered: { files: number; bytes: number };
  delivered: { files: number; bytes: number };
  /** Why pins are not filled or changes not delivered, with the cure. */
  problem: string | null;
}

export interface WatchStatus {
  /** Why watchers hear of no changes, or not of all. */
  problem: string | null;
  /** The files and directories that have a watch. */
  watched: number;
  /** The directories that are polled, since the server cannot report their changes. */
  polled: number;
  /** The replays that succeeded, and those that failed. */
  told: number;
  failed: number;
  /** Programs that can use the mount and hide their watches. They count as watching all that is in use. */
  hiddenPrograms?: string[];
}

export interface MountStatus {
  server: string;
  port: number;
  /** Where the server is, or last was: `server` or one of `fallback`, with its port. */
  address: string;
  serverRelease: string | null;
  cluster: string | null;
  path: string;
  mountPoint: string;
  /** Why it is not mounted yet. */
  starting: string | null;
  /** The mount point held files of its own. */
  hidesFiles: boolean;
  /** The mode in force: the server's switch and this mount's own. */
  readWrite: boolean;
  /** The server lets this device only read, whatever its switch says. */
  readOnlyDevice: boolean;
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
  /** The conflicts and refused changes that `netfs conflicts` lists. */
  conflicts: number;
  /** Null while the mount has no pins. */
  pinning: PinsStatus | null;
  watchEvents: WatchStatus | null;
  /** Null from an older release. */
  state: StateStatus | null;
}

/** For a mount that waits for a server which is down. */
export interface Waiting {
  signal: AbortSignal;
  onProblem(problem: string): void;
}

export interface StatusSource {
  status(): MountStatus;
  /** Asks the server whether it is there, for at most 2 s, and looks into `stateDir`, for the next `status`. */
  refreshStatus(): Promise<void>;
}

/** Runs if the changes of an earlier mount hold this one up. */
export type OnDelay = (source: StatusSource) => void;

export interface RunningClient extends StatusSource {
  /** Applies this mount's own `readWrite`. Returns false if that takes a new mount. */
  setReadWrite(readWrite: boolean): boolean;
  /** Unmounts, within a few seconds even if the server is away. */
  stop(): void;
  /** Settles once unmounted, by anyone. Rejects with a Failure if written data was left unsent or refused. */
  ended: Promise<void>;
}
