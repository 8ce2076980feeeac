// With write-back, programs see a file before the server has it. The server then gives it an inode number and
// a ctime of its own, and git or an editor would take that for a change. So what was shown goes on being shown.
import { type Time, sameTime } from '../../protocol/codec';
import type { Attr } from '../../protocol/structs';

/** Above the numbers that file systems give in practice, and below those for the export's other disks. */
const FIRST_OWN_INO = 1n << 51n;

export interface Shown {
  /** The file's on the server. */
  generation: number;
  /** For a file that this mount has made. */
  made: { ino: bigint; btime: Time | undefined } | undefined;
  /** They hold until the server's change. `realCtime` is undefined until the server has first given one. */
  times: { mtime: Time; ctime: Time; size: number; realCtime: Time | undefined } | undefined;
}

export function asShown(attr: Attr, shown: Shown | undefined): Attr {
  if (!shown) return attr;
  const { ino, btime } = shown.made ?? attr;
  const { mtime, ctime, size } = shown.times ?? attr;
  return { ...attr, ino, btime, mtime, ctime, size };
}

/** Outlasts the nodes, which come and go with the cache. */
export class ShownTable {
  private readonly byRealIno = new Map<bigint, Shown>();
  private nextIno = FIRST_OWN_INO;

  constructor(private readonly limit: number) {}

  newIno(): bigint {
    return ++this.nextIno;
  }

  find({ ino, generation, ctime }: Attr): Shown | undefined {
    const shown = this.byRealIno.size > 0 ? this.byRealIno.get(ino) : undefined;
    if (shown?.generation !== generation) return undefined;
    if (!shown.times?.realCtime || !sameTime(shown.times.realCtime, ctime)) shown.times = undefined;
    return shown;
  }

  keep({ ino, generation }: Attr, shown: Shown): void {
    shown.generation = generation;
    this.byRealIno.set(ino, shown);
    if (this.byRealIno.size <= this.limit) return;
    // In bulk, since a Map is slow to find its first key after many deletions.
    for (const oldest of this.byRealIno.keys()) {
      if (this.byRealIno.size < 0.95 * this.limit) return;
      this.byRealIno.delete(oldest);
    }
  }

  forget({ ino }: Attr, shown: Shown | undefined): void {
    if (shown && this.byRealIno.get(ino) === shown) this.byRealIno.delete(ino);
  }
}
