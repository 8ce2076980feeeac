// Calls that have no answer yet. The kernel lets nothing happen to a caller until it has one, so
// this answers early for a caller that is being killed or frozen.
import type { Clock } from '../../platform/clock';
import { fateOf, isBeingFrozen } from '../../platform/threads';
import type { ErrorCode } from '../../protocol/errors';
import type { FileSystem } from '../file-system';
import type { CallKind, KernelCall } from './call';

const CHECK_MS = 100;
/** A call that is about to end by itself is no reason to show a frozen program an error. */
const FREEZE_AFTER_CHECKS = 10;

/** A read may be the kernel's own read-ahead, and a close that of a dying process. Neither is interrupted. */
const NEVER_INTERRUPTED = new Set<CallKind>(['read', 'close']);

function abandon(call: KernelCall, why: 'killed' | 'frozen', code: ErrorCode): void {
  if (!call.answered) call.abandoned = why;
  call.fail(code);
}

export class WaitingCalls {
  /** Each call, with the number of checks that it has waited through. */
  private readonly waiting = new Map<KernelCall, number>();
  private checking = false;

  constructor(
    private readonly link: FileSystem['link'],
    private readonly clock: Clock,
  ) {}

  add(call: KernelCall): void {
    this.waiting.set(call, 0);
    if (!this.checking) this.checkLater();
  }

  delete(call: KernelCall): void {
    this.waiting.delete(call);
  }

  /** As on a local disk, a signal that the caller survives breaks off only a wait for a lock. */
  interrupt(id: number): void {
    for (const call of this.waiting.keys()) if (call.id === id) call.interrupted = true;
  }

  failAll(): void {
    for (const call of this.waiting.keys()) call.fail('EIO');
  }

  private checkLater(): void {
    this.checking = this.waiting.size > 0;
    if (!this.checking) return;
    const checkAndGoOn = (): void => {
      void this.check().then(() => this.checkLater());
    };
    this.clock.setTimeout(checkAndGoOn, CHECK_MS).unref();
  }

  private async check(): Promise<void> {
    const byCaller = new Map<number, KernelCall[]>();
    for (const [call, checks] of this.waiting) {
      this.waiting.set(call, checks + 1);
      // The kernel sends no interrupt for some calls, nor for any call of a program that dumps core.
      const unannounced = NEVER_INTERRUPTED.has(call.kind) || this.link.isSilent;
      const suspect = call.interrupted || (checks > 0 && unannounced);
      if (!suspect || call.answered) continue;
      byCaller.set(call.pid, [...(byCaller.get(call.pid) ?? []), call]);
    }
    for (const [caller, calls] of byCaller) await this.checkCaller(caller, calls);
  }

  private async checkCaller(caller: number, calls: KernelCall[]): Promise<void> {
    const fate = await fateOf(caller);
    if (fate === 'dying' || (fate === 'dumping core' && this.link.isSilent)) {
      for (const call of calls) abandon(call, 'killed', 'EINTR');
      return;
    }
    const overdue = calls.filter((call) => (this.waiting.get(call) ?? 0) >= FREEZE_AFTER_CHECKS);
    if (overdue.length === 0 || !(await isBeingFrozen(caller))) return;
    for (const call of overdue) {
      // Programs repeat a call after EINTR, which must not make a change twice or hide a failed close.
      if (!call.changesFiles && call.kind !== 'close') abandon(call, 'frozen', 'EINTR');
      else if (this.link.isSilent) abandon(call, 'frozen', 'EIO');
    }
  }
}
