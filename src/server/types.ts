import type { Rights } from './devices/rights';

/** The server's settings, with names resolved and the key read. */
export interface ServerOptions {
  root: string;
  port: number;
  /** Addresses or host names. Empty means every IPv4 and IPv6 address. */
  listen: string[];
  readWrite: boolean;
  /** Name or number. Undefined means the caller or, under root, the owner of `root`. */
  user: string | number | undefined;
  key: Buffer | undefined;
  /** Undefined without a settings file. */
  deviceDirectory: string | undefined;
  /** Addresses and CIDR ranges. Undefined means anyone with a key, private networks without. */
  allow: string[] | undefined;
  insecure: boolean;
  workers: number;
  cluster: string | undefined;
}

export interface SessionStatus extends Rights {
  address: string;
  /** Null for a client with the shared key, or none. */
  device: string | null;
  /** Null for 0.1.0, which does not say. */
  release: string | null;
  connected: boolean;
  openFiles: number;
  requests: number;
  bytesIn: number;
  bytesOut: number;
}

export const clientName = ({ address, device }: Pick<SessionStatus, 'address' | 'device'>): string =>
  device === null ? address : `${device} (${address})`;

export interface ServerStatus {
  root: string;
  addresses: string[];
  port: number;
  readWrite: boolean;
  encrypted: boolean;
  user: string;
  cluster: string | null;
  /** Why nothing is served at present, with the cure. */
  unavailable: string | null;
  workers: number[];
  clients: SessionStatus[];
}

/** The settings that change without a restart. */
export type LiveServerOptions = Pick<ServerOptions, 'readWrite' | 'allow' | 'insecure'>;

export interface RunningServer {
  /** Throws a Failure, and changes nothing, if the settings are unsafe together. */
  reload(options: LiveServerOptions): void;
  /** Runs a synchronous read of the server's own files with the rights that it started with. */
  withStartingRights<T>(read: () => T): T;
  status(): Promise<ServerStatus>;
  /** Finishes the requests under way and ends the workers, within a few seconds. */
  stop(): Promise<void>;
}
