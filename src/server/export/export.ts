// This folder owns the exported directory as all sessions of one worker share it: the threads that touch
// the disk, and the watches that tell of its changes. Nothing in it waits for a disk itself.
//
// The trade-off: each job makes a trip to another thread, so that a slow disk stops nothing else.
import type { Log } from '../../platform/log';
import { Feature } from '../../protocol/features';
import { volumeOf } from '../cluster/shared-volume';
import { lastingDisksBelow } from '../disk/file-systems';
import type { SessionFiles } from '../disk/scope';
import type { DiskSettings } from '../disk/settings';
import type { Volume } from '../disk/volume';
import type { TaskInput, TaskName, TaskOutput } from '../jobs/tasks';
import { ChangeFeed } from './change-feed';
import type { Job } from './disk-thread';
import type { Jobs, Requester, Result } from './jobs';
import { type Disk, type Machine, realMachine } from './machine';
import { OpenDetector } from './open-detector';
import { Watches } from './watches';

export interface ExportListener {
  /** A job has found that the directory is no longer at its path. */
  onGone(): void;
  /** Must end the worker at once. No reply may leave, since the outcomes of the last changes are unknown. */
  onLocksLost(): void;
}

export class Export implements Jobs {
  readonly watches: Watches;
  readonly changes: ChangeFeed;
  readonly openDetector: OpenDetector;
  readonly disk: Disk;
  readonly volume: Volume;
  /** The features that need a state directory which this server lacks. */
  readonly lackingFeatures: number;
  /** By disk: until when its writes are taken to be throttled. */
  readonly throttledUntil = new Map<number, number>();

  constructor(
    settings: Omit<DiskSettings, 'inotifyFd'>,
    public readWrite: boolean,
    private readonly log: Log,
    private readonly listener: ExportListener,
    readonly machine: Machine = realMachine,
  ) {
    this.volume = volumeOf(settings);
    const lacking =
      (settings.journalLedgersFd === undefined ? Feature.writeBack : 0) |
      (settings.mountLedgersFd === undefined ? Feature.claims : 0);
    // A read-only server of a cluster has no ledgers yet, and starts again when it needs them.
    this.lackingFeatures = this.volume.isShared ? 0 : lacking;
    this.changes = new ChangeFeed(this, machine.clock);
    this.openDetector = new OpenDetector(machine);
    this.watches = new Watches(
      machine,
      log,
      () => this.changes.onEvents(),
      () => this.afterEarlierJobs(),
    );
    this.disk = machine.startDisk({ ...settings, inotifyFd: this.watches.inotify?.fd }, log);
  }

  run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    requester: Requester,
    sessionFiles?: SessionFiles,
  ): Promise<Result<TaskOutput<T>>> {
    return new Promise((resolve) => {
      const job: Job = {
        task,
        input,
        sessionFiles,
        requester,
        finish: (report, late) => {
          if (report.fault) this.log.error(`a job on the disk failed unexpectedly: ${report.fault}`);
          for (const warning of report.warnings ?? []) this.log.warn(warning);
          if (report.error === 'gone') this.listener.onGone();
          if (report.error === 'locks lost') this.listener.onLocksLost();
          resolve(Object.assign(report, { passed: job.home !== undefined, late }) as Result<TaskOutput<T>>);
        },
      };
      this.disk.add(job);
    });
  }

  /** Ends the worker if the shared file system has lost touch with it. */
  async confirmVolume(mayRenewLocks = false): Promise<void> {
    if (this.volume.isShared)
      await this.run('confirmVolume', mayRenewLocks, { asker: this, disk: 0, kind: 'query' });
  }

  /** Records the disks' numbers early: an absent client may hold device numbers from 0.1.0, which a reboot changes. */
  numberDisksBelow(root: string): void {
    for (const path of lastingDisksBelow(root))
      void this.run('numberDisk', path, { asker: this, disk: -1, kind: 'query' });
  }

  afterEarlierJobs(): Promise<unknown> {
    return this.run('barrier', undefined, { asker: this, disk: NaN, kind: 'query' });
  }
}
