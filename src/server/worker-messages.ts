// What the supervisor and its workers say to each other.
import type { Account } from '../platform/accounts';
import type { LogLevel } from '../platform/log';
import type { Landmark } from './location/landmark';
import type { SessionStatus } from './types';

export interface WorkerSettings {
  /** With no symlink in it. Bytes, held one to a character. */
  root: string;
  landmark: Landmark;
  readWrite: boolean;
  /** In hex. It travels here because any user can read a command line. */
  key: string | undefined;
  /** Whom a worker that starts as root becomes. */
  account: Account | undefined;
}

export type ToWorker =
  | { type: 'start'; settings: WorkerSettings; route: number }
  | { type: 'connection'; address: string }
  | { type: 'mode'; readWrite: boolean }
  | { type: 'expel'; addresses: string[] }
  /** A disk has come or gone below the root. */
  | { type: 'disksChanged' }
  | { type: 'status' }
  | { type: 'stop' };

export type FromWorker =
  | { type: 'ready' }
  | { type: 'taken' }
  /** The root is no longer at its path, and the worker is stopping. */
  | { type: 'gone' }
  | { type: 'failed'; reason: string }
  | { type: 'log'; level: LogLevel; message: string }
  | { type: 'status'; sessions: SessionStatus[] };
