// What the supervisor and its workers say to each other.
import type { Account } from '../platform/accounts';
import type { LogLevel } from '../platform/log';
import type { SessionStatus } from './types';

export interface WorkerSettings {
  root: string;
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
  | { type: 'status' }
  | { type: 'stop' };

export type FromWorker =
  | { type: 'ready' }
  | { type: 'taken' }
  | { type: 'failed'; reason: string }
  | { type: 'log'; level: LogLevel; message: string }
  | { type: 'status'; sessions: SessionStatus[] };
