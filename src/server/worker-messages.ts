// What the supervisor and its workers say to each other.
import type { Account } from '../platform/accounts';
import type { LogLevel } from '../platform/log';
import type { Introduction } from '../protocol/messages';
import type { Credential } from './devices/store';
import type { RootIdentity } from './location/root-identity';
import type { SessionStatus } from './types';

export interface WorkerSettings {
  /** With no symlink in it. Bytes, held one to a character. */
  root: string;
  rootIdentity: RootIdentity;
  introduction: Introduction;
  readWrite: boolean;
  /** In hex. It travels here because any user can read a command line. */
  key: string | undefined;
  credentials: Credential[];
  /** Whom a worker that starts as root becomes. */
  account: Account | undefined;
}

/** The key is in hex. */
export type Redemption = { name: string; key: string } | { refusal: string };

export type ToWorker =
  | { type: 'start'; settings: WorkerSettings; route: number }
  | { type: 'connection'; address: string }
  | { type: 'mode'; readWrite: boolean }
  | { type: 'credentials'; credentials: Credential[] }
  | { type: 'redeemed'; redemption: Redemption }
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
  /** The worker is ending, and another should take its place. */
  | { type: 'leaving'; reason: string }
  | { type: 'redeem'; id: string; hostName: string; address: string }
  | { type: 'seen'; id: string; address: string }
  | { type: 'failed'; reason: string }
  | { type: 'log'; level: LogLevel; message: string }
  | { type: 'status'; sessions: SessionStatus[] };
