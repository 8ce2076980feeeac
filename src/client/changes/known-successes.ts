// Unpacking sets the same owner and mode on file after file. This remembers, for each directory, which
// such changes the server has allowed on new files, so that the next one need not be waited for.
import { SETGID, SETUID } from '../../protocol/structs';
import type { Node } from '../cache/cache';
import type { NewAttributes } from '../file-system';

const MAX_KINDS = 64;

/** One change to one new file. */
export interface Attempt {
  readonly hasWorkedBefore: boolean;
  onSuccess(): void;
}

export class KnownSuccesses {
  private readonly byDirectory = new WeakMap<Node, Set<string>>();

  /** A new directory shares its parent's set of known successes. */
  onDirectoryMade(dir: Node, parent: Node): void {
    this.byDirectory.set(dir, this.kindsIn(parent));
  }

  attempt({ parent, attr }: Node, { mode, uid, gid, atime, mtime }: NewAttributes): Attempt | undefined {
    if (!parent) return undefined;
    const kinds = this.kindsIn(parent);
    const kind = [attr.uid, mode, uid, gid, atime.set, mtime.set].join();
    return {
      hasWorkedBefore: kinds.has(kind),
      onSuccess() {
        if (kinds.size < MAX_KINDS && !((mode ?? 0) & (SETUID | SETGID))) kinds.add(kind);
      },
    };
  }

  private kindsIn(dir: Node): Set<string> {
    const kinds = this.byDirectory.get(dir) ?? new Set();
    this.byDirectory.set(dir, kinds);
    return kinds;
  }
}
