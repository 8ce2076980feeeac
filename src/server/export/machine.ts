// A worker's sources of delay and of outside events. test/simulation brings its own, to run the
// server's handlers in one thread under a seeded schedule.
import { type Clock, systemClock } from '../../platform/clock';
import { Inotify } from '../../platform/inotify';
import type { Log } from '../../platform/log';
import type { DiskSettings } from '../disk/settings';
import { inBackground, poolCalls } from './background';
import type { Job } from './disk-thread';
import { DiskThreads } from './disk-threads';

/** Does jobs in the order given, unless one is stuck. */
export interface Disk {
  readonly ready: Promise<unknown>;
  add(job: Job): void;
}

export interface Machine {
  readonly clock: Clock;
  readonly inBackground: typeof inBackground;
  readonly poolCalls: typeof poolCalls;
  openInotify(onEvents: () => void): Inotify;
  startDisk(settings: DiskSettings, log: Log): Disk;
}

export const realMachine: Machine = {
  clock: systemClock,
  inBackground,
  poolCalls,
  openInotify: (onEvents) => new Inotify(onEvents),
  startDisk: (settings, log) => new DiskThreads(settings, log),
};
