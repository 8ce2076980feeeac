// With write-back, programs see a new file before the server has it, so this client makes up its inode number and
// its ctime. The server's own differ, and git, an editor or a backup tool would take that for a change. So the mount
// goes on showing the made-up ones: the inode number for good, and the times until the file next changes.
import { type Time, sameTime } from '../../protocol/codec';
import type { Attr } from '../../protocol/structs';

/** Above the numbers that file systems give in practice, and below those for the export's other disks. */
const FIRST_OWN_INO = 1n << 51n;

export interface Shown {
  /** The file's on the server. */
  generation: number;
  /** For a file that this mount has made. */
  made: { ino: bigint; btime: Time | undefined } | undefined;
  /** They hold while the file's ctime on the server is `realCtime`, which is undefined until it has first been heard. */
  times: { mtime: Time; ctime: Time; size: number; realCtime: Time | undefined } | undefined;
}

export function asShown(attr: Attr, shown: Shown | undefined): Attr {
  if (!shown) return attr;
  const { ino, btime } = shown.made ?? attr;
  const { mtime, ctime, size } = shown.times ?? attr;
  return { ...attr, ino, btime, mtime, ctime, size };
}

export interface ShownFiles {
  lastIno: bigint;
  /** `ino` is the server's. */
  files: (Shown & { ino: bigint })[];
}

/** Outlasts the nodes, which come and go with the cache. */
export class ShownTable {
  private readonly byRealIno = new Map<bigint, Shown>();
  private nextIno = FIRST_OWN_INO;
  private hasChanged = false;

  constructor(private readonly limit: number) {}

  /** Undefined if it is as it was restored. */
  get contents(): ShownFiles | undefined {
    if (!this.hasChanged) return undefined;
    return { lastIno: this.nextIno, files: [...this.byRealIno].map(([ino, shown]) => ({ ...shown, ino })) };
  }

  /** Call it before any file has been shown. */
  restore({ lastIno, files }: ShownFiles): void {
    this.nextIno = lastIno;
    for (const { ino, ...shown } of files.slice(-this.limit)) this.byRealIno.set(ino, shown);
  }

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
    this.hasChanged = true;
    this.byRealIno.set(ino, shown);
    if (this.byRealIno.size <= this.limit) return;
    // In bulk, since a Map is slow to find its first key after many deletions.
    for (const oldest of this.byRealIno.keys()) {
      if (this.byRealIno.size < 0.95 * this.limit) return;
      this.byRealIno.delete(oldest);
    }
  }

  forget({ ino }: Attr, shown: Shown): void {
    if (this.byRealIno.get(ino) === shown) this.byRealIno.delete(ino);
  }
}
