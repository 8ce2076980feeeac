// Runs a worker's jobs on disk threads, so that its own thread never waits for a disk.
//
// One thread has the turn and does all jobs in order, which is what keeps replies and notices in the
// order of what they saw. If it stays in one job while others wait, the turn goes to another thread.
// The stuck job is overtaken, and reads its result again when it gets the turn back. A job that is known to take long
// starts on a spare thread, as if it had been overtaken already.
import { once } from 'node:events';
import type { Log } from '../../platform/log';
import type { DiskSettings } from '../disk/settings';
import { DiskThread, type Job, type ThreadListener } from './disk-thread';
import type { Requester } from './jobs';

const CHECK_MS = 40;
const STUCK_AFTER_CHECKS = 3;
/** Enough jobs to keep the thread busy, and few enough that a new requester's job is soon taken. */
const MAX_SENT = 8;
const MAX_THREADS = 16;
/** Limits on stuck jobs of one kind on one disk. Further ones would get stuck too, so they stay queued. */
const MAX_STUCK_OF_ASKER = 3;
const MAX_STUCK_OF_DISK = 6;
const KEEP_SPARE_MS = 60_000;
const RETRY_START_MS = 5000;

export class DiskThreads implements ThreadListener {
  /** Settles once the first thread runs. */
  readonly ready: Promise<unknown>;
  private current: DiskThread | undefined;
  private readonly spare = new Map<DiskThread, NodeJS.Timeout>();
  private readonly revoked = new Set<DiskThread>();
  private starting: DiskThread | undefined;
  private queue: Job[] = [];
  private checking: NodeJS.Timeout | undefined;
  private lastSeen = { step: 0n, checks: 0 };

  constructor(
    private readonly settings: DiskSettings,
    private readonly log: Log,
  ) {
    this.ready = once(this.startThread().worker, 'message');
  }

  add(job: Job): void {
    this.queue.push(job);
    this.advance();
    this.checking ??= setInterval(() => this.checkForStuck(), CHECK_MS);
  }

  onReport(): void {
    this.advance();
  }

  onFree(thread: DiskThread, job: Job | undefined): void {
    if (thread === this.starting) this.starting = undefined;
    this.revoked.delete(thread);
    if (job) this.queue.unshift(Object.assign(job, { home: thread }));
    else this.setAside(thread);
    this.advance();
  }

  private advance(): void {
    if (this.queue.length === 0) return;
    // Answers that were certain before a turn ended must be heard before any of the next turn.
    for (const thread of this.revoked) if (thread.jobs.length > 0) return;
    for (let job = this.nextJob(); job; job = this.nextJob()) {
      if (job.requester.kind === 'bulk' && !job.home && this.sendAside(job)) continue;
      const thread = this.threadFor(job);
      if (!thread || thread.jobs.length >= MAX_SENT) return;
      this.queue.splice(this.queue.indexOf(job), 1);
      thread.send(job);
    }
  }

  /** False if no thread is spare yet. The job then takes its turn like any other. */
  private sendAside(job: Job): boolean {
    const [thread] = this.spare.keys();
    if (!thread || (!this.current && this.spare.size === 1)) {
      this.startSpare();
      return false;
    }
    this.takeFromSpares(thread);
    this.revoked.add(thread);
    this.queue.splice(this.queue.indexOf(job), 1);
    thread.sendAside(job);
    return true;
  }

  private nextJob(): Job | undefined {
    // A job that brings its own thread is the only one that can start while none is free.
    if (!this.current && this.spare.size === 0)
      return this.queue.find(({ home }) => home !== undefined) ?? this.firstUnhindered();
    return this.firstUnhindered();
  }

  private firstUnhindered(): Job | undefined {
    if (this.revoked.size === 0) return this.queue[0];
    return this.queue.find((job) => job.home !== undefined || !this.wouldGetStuck(job.requester));
  }

  private wouldGetStuck({ asker, disk, kind }: Requester): boolean {
    const alike = [...this.revoked]
      .map(({ stuckOn }) => stuckOn?.requester)
      .filter((requester) => requester?.disk === disk && requester.kind === kind);
    const own = alike.filter((requester) => requester?.asker === asker);
    return alike.length >= MAX_STUCK_OF_DISK || own.length >= MAX_STUCK_OF_ASKER;
  }

  /** Passes the turn on where the job needs that. Undefined if the job has to wait. */
  private threadFor({ home }: Job): DiskThread | undefined {
    if (home && home !== this.current) {
      if (this.current && this.current.jobs.length > 0) return undefined;
      if (this.current) this.setAside(this.current);
      this.giveTurnTo(home);
    }
    if (!this.current) this.giveTurnTo([...this.spare.keys()].at(-1));
    return this.current;
  }

  private giveTurnTo(thread: DiskThread | undefined): void {
    this.current = thread;
    this.lastSeen.checks = 0;
    if (thread) this.takeFromSpares(thread);
  }

  private takeFromSpares(thread: DiskThread): void {
    clearTimeout(this.spare.get(thread));
    this.spare.delete(thread);
  }

  private setAside(thread: DiskThread): void {
    const retire = (): void => {
      if (!this.current && this.spare.size === 1) return;
      this.spare.delete(thread);
      void thread.worker.terminate();
    };
    this.spare.set(thread, setTimeout(retire, KEEP_SPARE_MS).unref());
  }

  private checkForStuck(): void {
    const { current } = this;
    if (this.queue.length === 0 && this.revoked.size === 0 && !current?.jobs.length) {
      clearInterval(this.checking);
      this.checking = undefined;
    }
    if (!current) {
      if (this.spare.size === 0 && this.nextJob()) this.startSpare();
      return;
    }
    const { step } = current;
    const isWaiting = current.jobs.length > 0 && step === this.lastSeen.step;
    this.lastSeen = { step, checks: isWaiting ? this.lastSeen.checks + 1 : 0 };
    const next = this.nextJob();
    if (this.lastSeen.checks < STUCK_AFTER_CHECKS || !(next || current.hasUnstartedJobs)) return;
    if (this.spare.size > 0 || next?.home) this.revoke(current);
    else this.startSpare();
  }

  private startSpare(): void {
    if (!this.starting && this.revoked.size + 1 < MAX_THREADS) this.startThread();
  }

  private revoke(thread: DiskThread): void {
    this.current = undefined;
    this.revoked.add(thread);
    const unstarted = thread.revoke();
    // An overtaken job on this thread can read its result only once the thread has answered the ping.
    const held = unstarted.find(({ home }) => home === thread);
    if (held) thread.stuckOn = held;
    this.queue = [...unstarted.filter((job) => job !== held), ...this.queue];
    this.advance();
  }

  private startThread(): DiskThread {
    const thread = (this.starting = new DiskThread(this.settings, this));
    thread.worker.on('error', (error) => {
      // Nobody knows what became of a running thread's jobs, so the worker has to be replaced.
      if (thread !== this.starting) throw error;
      this.log.warn(`cannot start a thread for the disk, so a slow call delays others: ${error.message}`);
      setTimeout(() => (this.starting = undefined), RETRY_START_MS);
    });
    return thread;
  }
}
