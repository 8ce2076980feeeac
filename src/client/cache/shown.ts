// Shown attributes. With write-back, programs see a file before the server has it, so the client makes up its inode
// number and times. The server's later differ, which git, an editor or a backup tool would take for a change. The mount
// therefore keeps showing the made-up ones: the inode number for good, and the times until the next change.
import { type Time, sameTime } from '../../protocol/codec';
import type { Attr } from '../../protocol/structs';

/** Made-up inode numbers start above those of real file systems, and below those of the export's other disks. */
const FIRST_OWN_INO = 1n << 51n;

const isMadeUp = (ino: bigint): boolean => ino > FIRST_OWN_INO && ino < 2n * FIRST_OWN_INO;

export interface Shown {
  /** The file's generation on the server, which detects a reused inode number. */
  generation: number;
  /** The made-up inode number and birth time, if this mount created the file. */
  made: { ino: bigint; btime: Time | undefined } | undefined;
  /** Shown while the server's ctime equals `realCtime`, which is undefined until the server first reports it. */
  times: { mtime: Time; ctime: Time; size: number; realCtime: Time | undefined } | undefined;
}

export interface ShownFiles {
  lastIno: bigint;
  /** `ino` is the file's real inode number on the server. */
  files: (Shown & { ino: bigint })[];
}

/** The shown attributes by real inode number. They are kept here because nodes can be evicted. */
export class ShownTable {
  private readonly byRealIno = new Map<bigint, Shown>();
  /** Real numbers that are still shown for files which a delivery has replaced. The server may use them again. */
  private readonly outlived = new Set<bigint>();
  private nextIno = FIRST_OWN_INO;
  private hasChanged = false;

  constructor(private readonly limit: number) {}

  /** What to save for the next mount. Undefined if nothing was added since `restore`. */
  get contents(): ShownFiles | undefined {
    if (!this.hasChanged) return undefined;
    return { lastIno: this.nextIno, files: [...this.byRealIno].map(([ino, shown]) => ({ ...shown, ino })) };
  }

  /** Call it before any file has been shown. */
  restore({ lastIno, files }: ShownFiles): void {
    this.nextIno = lastIno;
    for (const { ino, ...shown } of files.slice(-this.limit)) {
      this.byRealIno.set(ino, shown);
      if (shown.made && !isMadeUp(shown.made.ino)) this.outlived.add(shown.made.ino);
    }
  }

  newIno(): bigint {
    return ++this.nextIno;
  }

  find(attr: Attr): Shown | undefined {
    const { ino, generation, ctime } = attr;
    const shown = this.byRealIno.size > 0 ? this.byRealIno.get(ino) : undefined;
    if (shown?.generation !== generation) return this.renumberIfTaken(attr);
    if (!shown.times?.realCtime || !sameTime(shown.times.realCtime, ctime)) shown.times = undefined;
    return shown;
  }

  keep({ ino, generation }: Attr, shown: Shown): void {
    shown.generation = generation;
    this.hasChanged = true;
    this.byRealIno.set(ino, shown);
    if (this.byRealIno.size <= this.limit) return;
    // Evict in bulk, since a Map is slow to find its first key after many deletions.
    for (const oldest of this.byRealIno.keys()) {
      if (this.byRealIno.size < 0.95 * this.limit) return;
      this.byRealIno.delete(oldest);
    }
  }

  /** Keeps showing the number and times, since a running program would take new ones for somebody else's change. */
  onDelivered(known: Shown | undefined, before: Attr, now: Attr): Shown {
    const earlier = known ?? this.find(before);
    const made =
      earlier?.made ?? (before.ino === now.ino ? undefined : { ino: before.ino, btime: before.btime });
    if (made && !isMadeUp(made.ino)) this.outlived.add(made.ino);
    const { mtime, ctime, size } =
      (earlier?.times?.realCtime && sameTime(earlier.times.realCtime, before.ctime) && earlier.times) ||
      before;
    const isSame = size === now.size && sameTime(mtime, now.mtime);
    const shown = {
      generation: now.generation,
      made,
      times: isSame ? { mtime, ctime, size, realCtime: now.ctime } : undefined,
    };
    if (earlier) this.forget(before, earlier);
    this.keep(now, shown);
    return shown;
  }

  forget({ ino }: Attr, shown: Shown): void {
    if (this.byRealIno.get(ino) === shown) this.byRealIno.delete(ino);
  }

  private renumberIfTaken(attr: Attr): Shown | undefined {
    if (this.outlived.size === 0 || !this.outlived.has(attr.ino)) return undefined;
    const shown = { generation: 0, made: { ino: this.newIno(), btime: attr.btime }, times: undefined };
    this.keep(attr, shown);
    return shown;
  }
}
