// IN_CLOSE_WRITE takes a real open for writing, and the kernel answers ETXTBSY to a program that is started
// meanwhile. So the two exclude each other here: the helper asks before it opens, and an exec waits for its close.
import type { Runs } from '../replaying';

interface Running {
  count: number;
  onEnded?: () => void;
}

export class WriteOpens implements Runs {
  /** By inode: the files that are being started or are running. */
  private readonly running = new Map<number, Running>();
  private helpersFile: { inode: number; waiting: (() => void)[] } | undefined;

  async begin(inode: number): Promise<void> {
    const running = this.running.get(inode) ?? { count: 0 };
    this.running.set(inode, running);
    running.count++;
    const { helpersFile } = this;
    if (helpersFile?.inode === inode) await new Promise<void>((resolve) => helpersFile.waiting.push(resolve));
  }

  end(inode: number): void {
    const running = this.running.get(inode);
    if (!running || --running.count > 0) return;
    this.running.delete(inode);
    running.onEnded?.();
  }

  /** Whether the helper may open the file. */
  admitHelper(inode: number): boolean {
    if (this.running.has(inode)) return false;
    this.helpersFile ??= { inode, waiting: [] };
    return this.helpersFile.inode === inode;
  }

  /** Only the latest listener for a file is called. */
  whenEnded(inode: number, onEnded: () => void): void {
    const running = this.running.get(inode);
    if (running) running.onEnded = onEnded;
    else onEnded();
  }

  /** The helper has no file open: it has asked for its next command, or has exited. */
  onHelperClosed(): void {
    for (const resume of this.helpersFile?.waiting ?? []) resume();
    this.helpersFile = undefined;
  }
}
