// The main thread's end of one disk thread.
import { constants, openSync } from 'node:fs';
import { join, relative } from 'node:path';
import { Worker } from 'node:worker_threads';
import { At } from '../../platform/at-flags';
import { O_PATH, mayAccess, pathOf } from '../../platform/files';
import { toBytes } from '../../platform/libc';
import type { DiskSettings } from '../disk/settings';
import { type FromDisk, type JobOrder, type JobReport, REVOKED, type ToDisk } from '../jobs/messages';
import type { Requester } from './jobs';

const PROGRAM = join(__dirname, '..', 'jobs', 'thread.js');
const INSTALLATION = join(__dirname, '..', '..', '..');

export interface Job extends JobOrder {
  requester: Requester;
  /** Set once the job is overtaken: the thread that holds it, and must read its result again. */
  home?: DiskThread;
  /** `late`: the job was overtaken twice, so it may show an older state than earlier answers did. */
  finish(report: JobReport, late: boolean): void;
}

export interface ThreadListener {
  onReport(): void;
  /** The thread has started, or is no longer stuck. `job` is an overtaken one whose result is still to be read. */
  onFree(thread: DiskThread, job: Job | undefined): void;
}

/** Opened as this module loads, while the worker may still be root. */
const installationFd = openSync(INSTALLATION, O_PATH | constants.O_DIRECTORY);

/** The account need not be able to search the directories above NetFS itself. */
function programToRun(): { file: string; execArgv: string[] } {
  if (mayAccess(At.workingDirectory, toBytes(PROGRAM), constants.R_OK))
    return { file: PROGRAM, execArgv: [] };
  const file = join(pathOf(installationFd), relative(INSTALLATION, PROGRAM));
  return { file, execArgv: ['--preserve-symlinks', '--preserve-symlinks-main'] };
}

export class DiskThread {
  /** Sent and not yet answered, oldest first. */
  readonly jobs: Job[] = [];
  /** The job that it was doing when its turn was revoked. */
  stuckOn: Job | undefined;
  readonly worker: Worker;
  private readonly progress = new BigInt64Array(new SharedArrayBuffer(8));
  private answered = 0;

  constructor(
    settings: DiskSettings,
    private readonly listener: ThreadListener,
  ) {
    const { file, execArgv } = programToRun();
    this.worker = new Worker(file, {
      execArgv,
      workerData: { settings, progress: this.progress },
      resourceLimits: { maxYoungGenerationSizeMb: 3 },
    });
    this.worker.on('message', (message: FromDisk) => this.onMessage(message));
    this.worker.unref();
  }

  /** Changes whenever the thread starts or ends a job. */
  get step(): bigint {
    return Atomics.load(this.progress, 0);
  }

  /** Whether a job that it was sent waits behind the one that it is doing. */
  get hasUnstartedJobs(): boolean {
    return Math.ceil(Number(this.step) / 2) < this.answered + this.jobs.length;
  }

  send(job: Job): void {
    const number = this.answered + this.jobs.push(job);
    const { task, input, sessionFiles } = job;
    this.post(job.home ? { type: 'again', number } : { type: 'job', number, task, input, sessionFiles });
  }

  /** Has the thread do the job without the turn, as if that had been revoked at once. */
  sendAside(job: Job): void {
    const { task, input, sessionFiles } = (this.stuckOn = job);
    this.post({ type: 'aside', task, input, sessionFiles });
  }

  /** Ends its turn. Returns the jobs that it has not started and now never will. */
  revoke(): Job[] {
    const step = Number(Atomics.exchange(this.progress, 0, REVOKED));
    const rest = this.jobs.splice(Math.floor(step / 2) - this.answered);
    if (step % 2 === 1) this.stuckOn = rest.shift();
    this.post({ type: 'ping' });
    return rest;
  }

  private post(message: ToDisk): void {
    this.worker.postMessage(message);
  }

  private onMessage(message: FromDisk): void {
    const { stuckOn } = this;
    if (message.type === 'free') {
      this.stuckOn = undefined;
      this.answered = 0;
      Atomics.store(this.progress, 0, 0n);
      return this.listener.onFree(this, stuckOn);
    }
    const job = this.jobs.shift();
    if (job) this.answered++;
    else this.stuckOn = undefined;
    (job ?? stuckOn)?.finish(message.report, job === undefined);
    this.listener.onReport();
  }
}
