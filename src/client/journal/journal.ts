// This folder owns `stateDir`: the journals of write-back, and the files that are rescued from them. A journal
// is two files that are written in turns, so that it need not open or remove one as it grows and shrinks.
//
// The trade-off: a record is written before its call returns, but not synced. That survives any crash of the
// process at almost no cost. Only a power cut can lose the latest records.
import type { Time } from '../../protocol/codec';
import { FIRST_LINE, type Header, type JournalRecord, type StoredOutcome, type Counters } from './records';
import { Scan } from './scan';
import type { Extent, Segment } from './segment';
import type { ShownFiles } from './shown-file';

export type { Extent, Header, JournalRecord, StoredOutcome };

/** A journalled change that the server did not take. */
export interface Refusal {
  /** From the export's root. */
  path: string;
  /** ECANCELED if it needed an earlier change that was refused or lost. */
  error: string;
  /** The plain file that has its data, if it had any. */
  keptAs: string | null;
  message: string;
}

/** One entry of the client's side of a conflict. Its strings are bytes. */
export interface KeptFile {
  /** From the export's root. */
  path: string;
  /** The type and the permission bits. */
  mode: number;
  mtime: Time;
  /** A symlink's target. */
  link: string;
  parts: Iterable<FilePart>;
}

/** A path that both sides have changed. The server's version keeps the name. */
export interface Conflict {
  /** Bytes, from the export's root. */
  path: string;
  /** A short clause, such as "both sides changed it". */
  reason: string;
  /** A database is SQLite's, and comes with its companions. A repository is a whole git directory. */
  kind: 'plain' | 'database' | 'repository';
  /** Parents before children, and read only once. Empty if the client removed the path. */
  files: Iterable<KeptFile>;
}

export interface KeptConflict {
  /** The kept entry at the conflict's path, as bytes. */
  keptAs: string | null;
  /** Removes all that was kept. It never rejects. */
  discard: () => Promise<void>;
}

/** What is stored of a refusal or a conflict. `path` and `keptAs` are bytes. */
export interface Note extends Refusal {
  id: string;
  /**
   * What the client's version is. For a refused change: the file's whole `content`, only the `parts` that were written,
   * its `removal`, or some `other` change, of which nothing is kept.
   */
  kind: Conflict['kind'] | 'content' | 'parts' | 'removal' | 'other';
  reason: string;
  /** For `content`, whose copy is private: the permission bits that a program gave the file, if it did. */
  mode: number | null;
}

export interface RecalledNote extends Note {
  /** `netfs sync` has reported it. */
  isNamed: boolean;
}

export type Origin = Omit<Header, 'round'>;

const TURN_BYTES = 16 * 1024 * 1024;
const OVERDUE_BYTES = 8 * TURN_BYTES;
const WORTH_EMPTYING_BYTES = 1024;

/** The client's interface to `stateDir`. */
export interface State {
  readonly path: string;
  /** Locks and returns the wanted journals that no running client holds. Each must be closed or removed. */
  claimJournals(isWanted: (journal: Journal) => boolean): Journal[];
  /** Whether another client is still delivering the changes of a mount there. */
  isInUseFor(mountPoint: string): boolean;
  /** Undefined if the disk is full. */
  startJournal(id: string, header: Origin): Journal | undefined;
  /** Saves the export's file at `path` as a plain file. Resolves with that file's path, as bytes, once it is synced. */
  rescue(path: string, parts: Iterable<FilePart>): Promise<string>;
  /** Saves the conflict's files. Resolves once they are synced. After a failure, nothing is left. */
  keepConflict(conflict: Conflict): Promise<KeptConflict>;
  /** Whether that copy is still there. */
  isKept(keptAs: string): Promise<boolean>;
  /** Opens this mount's refusal notes, and returns those that are still open. */
  recallRefusals(mountPoint: string): RecalledNote[];
  /** Records a refusal. Without one, records that `netfs sync` has reported all so far. */
  noteRefusal(note?: Note): Promise<void>;
  /** Unlike `noteRefusal`, these two reject if they cannot be stored. */
  noteConflict(note: Note): Promise<void>;
  noteResolved(id: string): Promise<void>;
  /** Registers this client as a user of the server with those `files`, until `end` is called or the client dies. */
  register(client: string, files: string): Registration | undefined;
  /** The shown attributes that the last mount of that export at that mount point has saved, if any. */
  recallShown(origin: Origin): ShownFiles | undefined;
  keepShown(origin: Origin, shown: ShownFiles): void;
  /** The clients of that server which have died, and of which no journal is left. */
  findDeadClients(files: string): Registration[];
}

export interface Registration {
  readonly client: string;
  /** Unlocks the registration, after which the client counts as dead. */
  close(): void;
  /** Removes the registration. Call it once the server keeps nothing more for that client. */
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
  /** Closes the files and renames them to `.damaged`, so that no client delivers them. Returns the first one's path. */
  setAside(): string;
}

export class Journal {
  /** Final only once all records have been read. */
  isDamaged = false;
  private isSyncing = false;
  private hasUnsynced = false;

  /** `id` identifies the journal to the server. */
  constructor(
    readonly id: string,
    readonly header: Header,
    readonly files: JournalFiles,
    readonly counters: Counters | undefined,
  ) {}

  get hasOrigin(): boolean {
    return this.header.server !== '';
  }

  /** The current file has grown large, because records in the other are still needed. */
  get isTurnOverdue(): boolean {
    return this.files.newer.size > OVERDUE_BYTES;
  }

  isInOlderFile({ segment }: Extent): boolean {
    return segment === this.files.older;
  }

  /** Unless it is retained, the record is discarded when its file is next reused. */
  append(record: JournalRecord, data?: Buffer): Extent {
    const { files, counters } = this;
    if (files.newer.size > TURN_BYTES && files.older.users === 0 && !this.isDamaged) this.turn();
    this.hasUnsynced = true;
    const extent = files.newer.append(record, data);
    if (counters && record.type === 'outcomes') counters.settled = record.first + record.outcomes.length - 1;
    if (counters && record.type === 'change') {
      counters.last = record.number;
      // The counters go in the other file's header, so that they survive damage to this one.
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

  /** The intact records, in the order in which they were written. */
  *records(): Generator<[JournalRecord, Extent]> {
    const { older, newer } = this.files;
    for (const segment of [older, newer]) {
      const scan = new Scan(segment);
      for (const { record, dataAt, dataLength } of scan.all()) {
        this.isDamaged ||= scan.isDamaged;
        yield [record, { segment, position: dataAt, length: dataLength }];
      }
      // A torn record is normal only at the very end, and only the counters can show that no more followed it.
      const isUnderWay = segment === newer && this.counters !== undefined && scan.cutAt !== FIRST_LINE.length;
      this.isDamaged ||= scan.isDamaged || (scan.cutAt !== undefined && !isUnderWay);
      if (!this.isDamaged && scan.cutAt !== undefined) segment.endAt(scan.cutAt);
    }
  }

  /** Frees what is no longer needed, and starts a background sync of the rest, which calls `onSynced`. */
  tidy(onSynced: (error: Error | null) => void): void {
    const { older, newer } = this.files;
    const isIdle = older.users + newer.users === 0;
    // Empties one file at a time, so that a power cut leaves the other's header.
    if (isIdle && older.size + newer.size > WORTH_EMPTYING_BYTES) this.turn();
    if (this.isSyncing || !this.hasUnsynced) return;
    this.isSyncing = true;
    this.hasUnsynced = false;
    newer.startSync((ofNewer) =>
      older.startSync((ofOlder) => {
        const error = ofNewer ?? ofOlder;
        this.isSyncing = false;
        this.hasUnsynced ||= error !== null;
        onSynced(error);
      }),
    );
  }

  /** Points the journal at another exported directory. Returns false while any record is still needed. */
  relabel(root: string): boolean {
    if (this.files.older.users + this.files.newer.users > 0) return false;
    this.header.root = root;
    for (let turns = 0; turns < 2; turns++) this.turn();
    return true;
  }

  private turn(): void {
    const { files, header, counters } = this;
    // A journal without counters is from an older release, and is only being delivered.
    if (!counters) return;
    header.round++;
    files.older.start(header, counters);
    this.hasUnsynced = true;
    [files.older, files.newer] = [files.newer, files.older];
  }
}
