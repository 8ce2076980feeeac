// Requests that have no answer yet. The kernel lets nothing happen to a caller until it has one, so
// this answers early for a caller that is being killed or frozen.
import { fateOf, isBeingFrozen } from '../../platform/threads';
import { Opcode, opcodes } from './abi';
import type { KernelRequest } from './request';

const CHECK_MS = 100;
/** A call that is about to end by itself is no reason to show a frozen program an error. */
const FREEZE_AFTER_CHECKS = 10;

/** A read may be the kernel's own read-ahead, and a close that of a dying process. Neither is interrupted. */
const NEVER_INTERRUPTED = opcodes('read', 'flush');

export class WaitingCalls {
  /** With the number of checks that each has waited through. */
  private readonly waiting = new Map<KernelRequest, number>();
  private checking = false;

  constructor(private readonly isServerSilent: () => boolean) {}

  add(request: KernelRequest): void {
    this.waiting.set(request, 0);
    if (!this.checking) this.checkLater();
  }

  delete(request: KernelRequest): void {
    this.waiting.delete(request);
  }

  /** As on a local disk, a signal that the caller survives breaks off only a wait for a lock. */
  interrupt(unique: number): void {
    for (const request of this.waiting.keys()) if (request.unique === unique) request.interrupted = true;
  }

  failAll(): void {
    for (const request of this.waiting.keys()) request.fail('EIO');
  }

  private checkLater(): void {
    this.checking = this.waiting.size > 0;
    if (this.checking) setTimeout(() => void this.check().then(() => this.checkLater()), CHECK_MS).unref();
  }

  private async check(): Promise<void> {
    const byCaller = new Map<number, KernelRequest[]>();
    for (const [request, checks] of this.waiting) {
      this.waiting.set(request, checks + 1);
      // Nor does anything interrupt a core dump.
      const unannounced = NEVER_INTERRUPTED.has(request.opcode) || this.isServerSilent();
      const suspect = request.interrupted || (checks > 0 && unannounced);
      if (!suspect || request.answered) continue;
      byCaller.set(request.pid, [...(byCaller.get(request.pid) ?? []), request]);
    }
    for (const [caller, requests] of byCaller) await this.checkCaller(caller, requests);
  }

  private async checkCaller(caller: number, requests: KernelRequest[]): Promise<void> {
    const fate = await fateOf(caller);
    if (fate === 'dying' || (fate === 'dumping core' && this.isServerSilent())) {
      for (const request of requests) request.abandon('killed', 'EINTR');
      return;
    }
    const overdue = requests.filter((request) => (this.waiting.get(request) ?? 0) >= FREEZE_AFTER_CHECKS);
    if (overdue.length === 0 || !(await isBeingFrozen(caller))) return;
    for (const request of overdue) {
      // Programs repeat a call after EINTR, which must not make a change twice or hide a failed close.
      if (!request.changesFiles && request.opcode !== Opcode.flush) request.abandon('frozen', 'EINTR');
      else if (this.isServerSilent()) request.abandon('frozen', 'EIO');
    }
  }
}
