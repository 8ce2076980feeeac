// This folder owns `stateDir`: the journals of write-back, and the files that are rescued from them. A journal
// is two files that take turns, so that it never opens or removes one while the mount is up.
//
// The trade-off: a record is written before its call returns, but not synced. That survives any end of the
// process at almost no cost. Only a loss of power can take the last of them.
import type { Header, JournalRecord } from './records';
import type { Extent, Segment } from './segment';

export type { Extent, Header, JournalRecord };

const TURN_BYTES = 16 * 1024 * 1024;
const OVERDUE_BYTES = 8 * TURN_BYTES;
const WORTH_EMPTYING_BYTES = 1024;

/** The way to `stateDir`. */
export interface State {
  readonly path: string;
  /** Those of the wanted journals that no running client has. Each must be closed or removed. */
  claimJournals(isWanted: (header: Header) => boolean): Journal[];
  /** Whether another client is still delivering the changes of a mount there. */
  isInUseFor(mountPoint: string): boolean;
  startJournal(header: Omit<Header, 'round'>): Journal;
  /** Makes a plain file for the one at `path` in the export. Returns where, once it is on the disk. */
  rescue(path: string, parts: Iterable<FilePart>): Promise<string>;
}

/** Without data, the file is cut or extended to `offset`. */
export interface FilePart {
  offset: number;
  data: Buffer | undefined;
}

export interface JournalFiles {
  older: Segment;
  newer: Segment;
  close(): void;
  remove(): void;
  /** Closes them, and gives them names that no client looks at. Returns the first one's path. */
  setAside(): string;
}

export class Journal {
  private isSyncing = false;
  private hasUnsynced = false;

  /** `id` is what the server knows it by. */
  constructor(
    readonly id: string,
    readonly header: Header,
    readonly files: JournalFiles,
  ) {}

  get isDamaged(): boolean {
    return this.files.older.isDamaged || this.files.newer.isDamaged;
  }

  /** The file whose turn it is has grown large, because records in the other are still needed. */
  get isTurnOverdue(): boolean {
    return this.files.newer.size > OVERDUE_BYTES;
  }

  isInOlderFile({ segment }: Extent): boolean {
    return segment === this.files.older;
  }

  /** The record stays only until the next turn, unless it is retained. */
  append(record: JournalRecord, data?: Buffer): Extent {
    if (this.files.newer.size > TURN_BYTES && this.files.older.users === 0) this.turn();
    this.hasUnsynced = true;
    return this.files.newer.append(record, data);
  }

  retain({ segment }: Extent): void {
    segment.users++;
  }

  release({ segment }: Extent): void {
    segment.users--;
  }

  read({ segment, position, length }: Extent): Buffer {
    return segment.read(position, length);
  }

  /** In the order in which they were written, up to any damage. */
  *records(): Generator<[JournalRecord, Extent]> {
    const { older, newer } = this.files;
    yield* older.records();
    if (!older.isDamaged) yield* newer.records();
  }

  /** Frees what is no longer needed, and starts the rest on its way to the disk. */
  tidy(): void {
    const { files } = this;
    // The older goes first, since the receipts for its steps are in the newer.
    for (let turns = 0; turns < 2 && files.older.users + files.newer.users === 0; turns++)
      if (files.older.size + files.newer.size > WORTH_EMPTYING_BYTES) this.turn();
    if (this.isSyncing || !this.hasUnsynced || files.older.users + files.newer.users === 0) return;
    this.isSyncing = true;
    this.hasUnsynced = false;
    const { older, newer } = files;
    older.startSync(() => newer.startSync(() => (this.isSyncing = false)));
  }

  /** For steps on other files from now on. False while any record is still needed. */
  relabel(root: string): boolean {
    if (this.files.older.users + this.files.newer.users > 0) return false;
    this.header.root = root;
    for (let turns = 0; turns < 2; turns++) this.turn();
    return true;
  }

  private turn(): void {
    const { files, header } = this;
    header.round++;
    files.older.start(header);
    [files.older, files.newer] = [files.newer, files.older];
  }
}
