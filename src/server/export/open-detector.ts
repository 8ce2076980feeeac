// Notices when anybody opens a file whose locks a sleeping client has let go.
import { type Inotify, InotifyMask } from '../../platform/inotify';
import type { Machine } from './machine';

/** Ends the watch, and says whether it is certain that nobody else has had the file open. */
export type Verdict = () => boolean;

export class OpenDetector {
  private inotify: Inotify | undefined;
  /** By watch number: true while nobody else has opened the file. */
  private readonly quiet = new Map<number, boolean>();
  private overflows = 0;

  constructor(private readonly machine: Machine) {}

  /** `addWatch` also says whether the file had no other opener when the watch began. */
  async watch(addWatch: (inotifyFd: number) => Promise<{ watch: number; alone: boolean }>): Promise<Verdict> {
    const { overflows } = this;
    let added;
    try {
      // Events are read when a client wakes. Until then the kernel keeps them, or notes their loss.
      this.inotify ??= this.machine.openInotify(() => undefined);
      added = await addWatch(this.inotify.fd);
    } catch {
      // The account has no inotify instance or watch left.
    }
    if (!added) return () => false;
    const { watch, alone } = added;
    this.quiet.set(watch, alone && !this.quiet.has(watch));
    return () => {
      this.readEvents();
      const certain = this.quiet.get(watch) === true && this.overflows === overflows;
      this.quiet.delete(watch);
      this.inotify?.remove(watch);
      return certain;
    };
  }

  private readEvents(): void {
    this.inotify?.drain((watch, mask) => {
      if (mask & InotifyMask.overflow) this.overflows++;
      else if (mask & InotifyMask.open || this.quiet.has(watch)) this.quiet.set(watch, false);
    });
  }
}
