// This folder owns the exported directory as all sessions of one worker share it: the threads that touch
// the disk, and the watches that tell of its changes. Nothing in it waits for a disk itself.
//
// The trade-off: each job makes a trip to another thread, so that a slow disk stops nothing else.
import type { Log } from '../../platform/log';
import { FsError, errorCodeOf } from '../../protocol/errors';
import { lastingDisksBelow } from '../disk/file-systems';
import type { SessionFiles } from '../disk/scope';
import type { TaskInput, TaskName, TaskOutput } from '../disk/tasks';
import type { DiskSettings, Outcome } from '../disk-messages';
import { ChangeFeed } from './change-feed';
import type { Job, Party } from './disk-thread';
import { type Disk, type Machine, realMachine } from './machine';
import { OpenWitness } from './open-witness';
import { Watches } from './watches';

export interface Result<T> extends Outcome {
  value?: T;
  /** Other jobs passed this one. */
  passed: boolean;
  /** They did so twice, so it may tell of an older state than earlier results did. */
  late: boolean;
}

export type Success<T> = Result<T> & { value: T };

/** Throws the job's error, if it had one. */
export function successOf<T>(result: Result<T>): Success<T> {
  const { error } = result;
  if (error) throw new FsError(errorCodeOf({ code: error }) ?? 'EIO');
  return result as Success<T>;
}

export interface ExportListener {
  /** A job has found that the directory is no longer at its path. */
  onGone(): void;
  /** It must end the worker at once. No reply may leave, since nobody knows what the last changes came to. */
  onSeatLost(): void;
}

export class Export {
  readonly watches: Watches;
  readonly changes: ChangeFeed;
  readonly witness: OpenWitness;
  readonly disk: Disk;
  readonly keepsReceipts: boolean;
  readonly keepsLedgers: boolean;
  readonly isInCluster: boolean;
  readonly hasSeat: boolean;
  /** By disk: until when its writes are taken to be throttled. */
  readonly throttledUntil = new Map<number, number>();

  constructor(
    place: Omit<DiskSettings, 'inotifyFd'>,
    public readWrite: boolean,
    private readonly log: Log,
    private readonly listener: ExportListener,
    readonly machine: Machine = realMachine,
  ) {
    this.keepsReceipts = place.receiptsFd !== undefined;
    this.keepsLedgers = place.ledgersFd !== undefined;
    this.isInCluster = place.isInCluster;
    this.hasSeat = place.seat !== undefined;
    this.changes = new ChangeFeed(this, machine.clock);
    this.witness = new OpenWitness(machine);
    this.watches = new Watches(
      machine,
      log,
      () => this.changes.onEvents(),
      () => this.afterEarlierJobs(),
    );
    this.disk = machine.startDisk({ ...place, inotifyFd: this.watches.inotify?.fd }, log);
  }

  /** Never rejects. What is sent to a client before the next real wait is in order with all else. */
  run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    party: Party,
    sessionFiles?: SessionFiles,
  ): Promise<Result<TaskOutput<T>>> {
    return new Promise((resolve) => {
      const job: Job = {
        task,
        input,
        sessionFiles,
        party,
        finish: (outcome, late) => {
          if (outcome.fault) this.log.error(`a job on the disk failed unexpectedly: ${outcome.fault}`);
          for (const warning of outcome.warnings ?? []) this.log.warn(warning);
          if (outcome.error === 'gone') this.listener.onGone();
          if (outcome.error === 'seat lost') this.listener.onSeatLost();
          resolve(Object.assign(outcome, { passed: job.home !== undefined, late }) as Result<TaskOutput<T>>);
        },
      };
      this.disk.add(job);
    });
  }

  /** Ends the worker if the shared file system has lost touch with it. */
  async confirmSeat(renews = false): Promise<void> {
    if (this.hasSeat) await this.run('confirmSeat', { renews }, { asker: this, disk: 0, changes: false });
  }

  /** A client that is away may hold their device numbers from release 0.1.0, which a reboot could change. */
  numberDisksBelow(root: string): void {
    for (const path of lastingDisksBelow(root))
      void this.run('numberDisk', path, { asker: this, disk: -1, changes: false });
  }

  afterEarlierJobs(): Promise<unknown> {
    return this.run('barrier', undefined, { asker: this, disk: NaN, changes: false });
  }
}
