// What a program is told once the server has been away for too long.
import type { Clock } from '../../platform/clock';
import type { FileSystem } from '../file-system';
import type { CallKind, KernelCall } from './call';

const KERNEL_RETRY_MS = 50;

/** The kernel tries these a second time after a failure, which would double the caller's wait. */
const RETRIED_BY_KERNEL = new Set<CallKind>(['lookup', 'getattr', 'read']);

export class Timeouts {
  /** The threads whose call has just timed out. */
  private readonly recent = new Map<number, { at: number; wasConfirmed: boolean }>();

  constructor(
    private readonly fs: FileSystem,
    private readonly clock: Clock,
  ) {}

  /**
   * The kernel takes a failed lookup to mean that the name is gone: it cuts off programs inside and
   * detaches mounts on it. So a name that the kernel holds is confirmed, and the caller's next request fails instead.
   */
  giveUp(call: KernelCall): void {
    const { names } = this.fs;
    const { lookedUp, pid } = call;
    // A symlink is not confirmed, since the kernel would follow it without another request.
    const confirms = lookedUp !== undefined && names.held(lookedUp)?.isSymlink === false;
    // Repeats do not extend the time, or a caller that keeps trying would never wait again.
    if (confirms || !this.recent.has(pid))
      this.recent.set(pid, { at: this.clock.now(), wasConfirmed: confirms });
    if (confirms) names.repeatHeld(lookedUp, call.replyWithName);
    else call.fail(this.fs.hasPins ? 'EHOSTUNREACH' : 'EIO');
  }

  /** Whether the call belongs to a system call that has timed out already. */
  isRetry({ pid, kind }: KernelCall): boolean {
    if (this.recent.size === 0) return false;
    const now = this.clock.now();
    for (const [caller, { at }] of this.recent) if (now - at > KERNEL_RETRY_MS) this.recent.delete(caller);
    const timeout = this.recent.get(pid);
    // Offline the cache may well answer the next call, and a retry fails at once.
    if (!timeout || this.fs.link.connected || this.fs.link.isOffline) return false;
    // A `lock` call always goes through: an unlock has to be queued, or the lock would stay.
    return RETRIED_BY_KERNEL.has(kind) || (timeout.wasConfirmed && kind === 'by-path');
  }
}
