// The exported directory, as all sessions of one worker share it: the threads that touch the disk,
// and the watches that tell of its changes. Nothing in this folder waits for a disk itself.
import type { Log } from '../../platform/log';
import type { Loans } from '../disk/scope';
import type { TaskInput, TaskName, TaskOutput } from '../disk/tasks';
import type { DiskSettings, Outcome } from '../disk-messages';
import { ChangeFeed } from './change-feed';
import type { Job, Party } from './disk-thread';
import { DiskThreads } from './disk-threads';
import { OpenWitness } from './open-witness';
import { Watches } from './watches';

export interface Result<T> extends Outcome {
  value?: T;
  /** Other jobs passed this one. */
  passed: boolean;
  /** They did so twice, so it may tell of an older state than earlier results did. */
  late: boolean;
}

export class Export {
  readonly watches: Watches;
  readonly changes = new ChangeFeed(this);
  readonly witness = new OpenWitness();
  readonly threads: DiskThreads;

  /** `onGone` runs when a job finds that the directory is no longer at its path. */
  constructor(
    place: Omit<DiskSettings, 'inotifyFd'>,
    public readWrite: boolean,
    private readonly log: Log,
    private readonly onGone: () => void,
  ) {
    this.watches = new Watches(
      log,
      () => this.changes.onEvents(),
      () => this.afterEarlierJobs(),
    );
    this.threads = new DiskThreads({ ...place, inotifyFd: this.watches.inotify?.fd }, log);
  }

  /** Never rejects. What is sent to a client before the next real wait is in order with all else. */
  run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    party: Party,
    loans?: Loans,
  ): Promise<Result<TaskOutput<T>>> {
    return new Promise((resolve) => {
      const job: Job = {
        task,
        input,
        loans,
        party,
        finish: (outcome, late) => {
          if (outcome.fault) this.log.error(`a job on the disk failed unexpectedly: ${outcome.fault}`);
          if (outcome.error === 'gone') this.onGone();
          resolve(Object.assign(outcome, { passed: job.home !== undefined, late }) as Result<TaskOutput<T>>);
        },
      };
      this.threads.add(job);
    });
  }

  afterEarlierJobs(): Promise<unknown> {
    return this.run('barrier', undefined, { asker: this, disk: NaN, changes: false });
  }
}
