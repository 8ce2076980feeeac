// This folder owns the programs behind the calls: who is let in, and what one is told when its call cannot
// end as usual, because the server is away or the program is being killed or frozen.
//
// The trade-off: a program that is answered early is free to go, while its change may still be made.
import type { Clock } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { FsError } from '../../protocol/errors';
import { Unreachable } from '../errors';
import type { FileSystem } from '../file-system';
import type { KernelCall } from './call';
import { Strangers } from './strangers';
import { Timeouts } from './timeouts';
import { WaitingCalls } from './waiting-calls';

export type { CallKind, KernelCall } from './call';

export interface Admission {
  mountPoint: string;
  /** When root mounts for another account: the one user, beside root, who is let in. */
  soleUser: number | undefined;
}

export class Callers {
  private readonly strangers: Strangers;
  private readonly timeouts: Timeouts;
  private readonly waiting: WaitingCalls;

  constructor(
    private readonly fs: FileSystem,
    admission: Admission,
    clock: Clock,
    private readonly log: Log,
  ) {
    this.strangers = new Strangers(fs, admission.mountPoint, admission.soleUser);
    this.timeouts = new Timeouts(fs, clock);
    this.waiting = new WaitingCalls(fs.link, clock);
  }

  /** Does `work` for the call if it is let in, and answers the call if that fails. It never throws. */
  serve(call: KernelCall, work: () => unknown): void {
    if (this.strangers.isStranger(call)) {
      void this.strangers.turnAway(call);
      return;
    }
    if (this.timeouts.isRetry(call)) return this.timeouts.giveUp(call);
    if (call.isWork) this.fs.onWork(call.inode);
    try {
      const result = work();
      if (result instanceof Promise) void this.follow(call, result);
    } catch (error) {
      this.answerFailure(call, error);
    }
  }

  interrupt(id: number): void {
    this.waiting.interrupt(id);
  }

  failWaiting(): void {
    this.waiting.failAll();
  }

  private async follow(call: KernelCall, work: Promise<unknown>): Promise<void> {
    this.waiting.add(call);
    try {
      await work;
      // The caller got an error but the change was made, so the kernel's cache is stale.
      if (call.abandoned && call.changesFiles) this.fs.invalidateEverything();
    } catch (error) {
      this.answerFailure(call, error);
    } finally {
      this.waiting.delete(call);
    }
  }

  private answerFailure(call: KernelCall, error: unknown): void {
    if (error instanceof Unreachable) return this.timeouts.giveUp(call);
    if (!(error instanceof FsError))
      this.log.error(`a ${call.kind} call failed unexpectedly: ${(error as Error).stack}`);
    // After ENOSYS the kernel would never make such a call again.
    call.fail(error instanceof FsError && error.code !== 'ENOSYS' ? error.code : 'EIO');
  }
}
