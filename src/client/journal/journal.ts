// This folder owns `stateDir`: the journals of write-back, and the files that are rescued from them. A journal
// is two files that take turns, so that it need not open or remove one as it grows and shrinks.
//
// The trade-off: a record is written before its call returns, but not synced. That survives any end of the
// process at almost no cost. Only a loss of power can take the last of them.
import { FIRST_LINE, type Header, type JournalRecord, type StoredOutcome, type Counters } from './records';
import { Scan } from './scan';
import type { Extent, Segment } from './segment';
import type { ShownFiles } from './shown-file';

export type { Extent, Header, JournalRecord, StoredOutcome };

/** A change that was accepted, and that the server did not take. */
export interface Refusal {
  /** From the export's root. */
  path: string;
  /** ECANCELED if it needed an earlier change that was refused or lost. */
  error: string;
  /** The plain file that has its data, if it had any. */
  keptAs: string | null;
  message: string;
}

export type Origin = Omit<Header, 'round'>;

const TURN_BYTES = 16 * 1024 * 1024;
const OVERDUE_BYTES = 8 * TURN_BYTES;
const WORTH_EMPTYING_BYTES = 1024;

/** The way to `stateDir`. */
export interface State {
  readonly path: string;
  /** Those of the wanted journals that no running client has. Each must be closed or removed. */
  claimJournals(isWanted: (journal: Journal) => boolean): Journal[];
  /** Whether another client is still delivering the changes of a mount there. */
  isInUseFor(mountPoint: string): boolean;
  /** Undefined if the disk is full. */
  startJournal(id: string, header: Origin): Journal | undefined;
  /** Makes a plain file for the one at `path` in the export. Returns where, once it is on the disk. */
  rescue(path: string, parts: Iterable<FilePart>): Promise<string>;
  /** Starts the notes of this mount's refusals. Returns the earlier ones that had no data, and that no sync has named. */
  recallRefusals(mountPoint: string): Refusal[];
  /** Without a refusal, it notes that `netfs sync` has named all so far. */
  noteRefusal(refusal?: Refusal): Promise<void>;
  /** Says that this client is at work on the server with those `files`, until `end` is called or it dies. */
  register(client: string, files: string): Registration | undefined;
  /** What the last mount of that export there has shown to programs, as far as it is known. */
  recallShown(origin: Origin): ShownFiles | undefined;
  keepShown(origin: Origin, shown: ShownFiles): void;
  /** The clients of that server which have died, and of which no journal is left. */
  findDeadClients(files: string): Registration[];
}

export interface Registration {
  readonly client: string;
  /** From then on the client counts as dead. */
  close(): void;
  /** Call it once the server keeps nothing more for that client. */
  end(): void;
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
  /** Complete only once all its records have been read. */
  isDamaged = false;
  private isSyncing = false;
  private hasUnsynced = false;

  /** `id` is what the server knows it by. */
  constructor(
    readonly id: string,
    readonly header: Header,
    readonly files: JournalFiles,
    readonly counters: Counters | undefined,
  ) {}

  get hasOrigin(): boolean {
    return this.header.server !== '';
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
    const { files, counters } = this;
    if (files.newer.size > TURN_BYTES && files.older.users === 0 && !this.isDamaged) this.turn();
    this.hasUnsynced = true;
    const extent = files.newer.append(record, data);
    if (counters && record.type === 'outcomes') counters.settled = record.first + record.outcomes.length - 1;
    if (counters && record.type === 'change') {
      counters.last = record.number;
      // In the other file, so that it outlasts whatever happens to this one.
      files.older.setCounters(counters);
    }
    return extent;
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

  /** Those that are whole, in the order in which they were written. */
  *records(): Generator<[JournalRecord, Extent]> {
    const { older, newer } = this.files;
    for (const segment of [older, newer]) {
      const scan = new Scan(segment);
      for (const { record, dataAt, dataLength } of scan.all()) {
        this.isDamaged ||= scan.isDamaged;
        yield [record, { segment, position: dataAt, length: dataLength }];
      }
      // Only the last record of all can have been under way, and only a tally shows that no more followed.
      const isUnderWay = segment === newer && this.counters !== undefined && scan.cutAt !== FIRST_LINE.length;
      this.isDamaged ||= scan.isDamaged || (scan.cutAt !== undefined && !isUnderWay);
      if (!this.isDamaged && scan.cutAt !== undefined) segment.endAt(scan.cutAt);
    }
  }

  /** Frees what is no longer needed, and starts the rest on its way to the disk. */
  tidy(): void {
    const { older, newer } = this.files;
    const isIdle = older.users + newer.users === 0;
    // One file at a time, so that a power cut leaves the other's header.
    if (isIdle && older.size + newer.size > WORTH_EMPTYING_BYTES) this.turn();
    if (this.isSyncing || !this.hasUnsynced) return;
    this.isSyncing = true;
    this.hasUnsynced = false;
    newer.startSync(() => older.startSync(() => (this.isSyncing = false)));
  }

  /** For changes on other files from now on. False while any record is still needed. */
  relabel(root: string): boolean {
    if (this.files.older.users + this.files.newer.users > 0) return false;
    this.header.root = root;
    for (let turns = 0; turns < 2; turns++) this.turn();
    return true;
  }

  private turn(): void {
    const { files, header, counters } = this;
    // Without a tally it is from an older release, and is only being delivered.
    if (!counters) return;
    header.round++;
    files.older.start(header, counters);
    this.hasUnsynced = true;
    [files.older, files.newer] = [files.newer, files.older];
  }
}
