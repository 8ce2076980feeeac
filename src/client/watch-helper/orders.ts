// What passes between the client and its helper. Each order gets one answer.
import type { Search } from '../replaying';

export interface Setting {
  mountPoint: string;
  /** The mount's minor device number. Its major one is 0. */
  device: number;
  password: string;
}

export interface Order extends Setting {
  task: 'findWatches' | 'runCommands';
}

export type Answer = Search | { problem: string };
