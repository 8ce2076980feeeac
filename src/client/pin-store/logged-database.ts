// An SQLite database in write-ahead mode. A commit survives a kill, and costs no wait for the disk. A power cut takes
// the database back to an earlier commit, and at most to the last `sync`.
import { closeSync, fdatasync, fstatSync, openSync, statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { syncDirectory } from '../../platform/durable';
import { pathOf } from '../../platform/files';
import { Database } from '../../platform/sqlite';

const PAGE_BYTES = 4096;
const CHECKPOINT_BYTES = 32 * 1024 * 1024;
const LOOK_AFTER_BYTES = 256 * 1024;
/** What a commit is taken to write beside file data. */
const COMMIT_BYTES = 8 * PAGE_BYTES;
const SPARE_PAGES = 1024;

const SETTINGS = `
  PRAGMA page_size = ${PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;
  PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = -16000;
  PRAGMA temp_store = MEMORY; PRAGMA secure_delete = OFF; PRAGMA mmap_size = 0`;

/** What the store needs of a database. The simulation has its own, which does nothing in the background. */
export interface Storage {
  readonly sql: Database;
  /** How much more its disk can take. */
  readonly freeBytes: number;
  /** Set while the log is being emptied. Bulk writers wait for it. */
  readonly checkpoint: Promise<void> | undefined;
  /** Its files have been removed, and live on only through this process. */
  readonly isRemoved: boolean;
  onCommitted(dataBytes: number): void;
  sync(): Promise<void>;
  /** Gives some unused room back to the disk. Returns whether there is more. */
  shrink(): boolean;
  /** Frees what room it can at once, for a disk that is full. */
  reclaim(): void;
  close(): void;
}

export class LoggedDatabase implements Storage {
  readonly sql: Database;
  checkpoint: Promise<void> | undefined;
  /** Checkpoints use a connection of their own, since they wait for the disk. */
  private readonly background: Database;
  private readonly logFd: number;
  private free = 0;
  private bytesSinceLook = 0;
  private hasUnsynced = true;
  private lastSync = Promise.resolve();
  private isCheckpointed = false;
  private isClosed = false;

  constructor(path: string) {
    // SQLite gives its other files the mode of this one.
    closeSync(openSync(path, 'a', 0o600));
    const opened: Database[] = [];
    try {
      for (let left = 2; left > 0; left--) {
        opened.push(new Database(path));
        opened.at(-1)?.execute(`${SETTINGS}; SELECT count(*) FROM sqlite_master`);
      }
      this.logFd = openSync(`${path}-wal`, 'r');
      syncDirectory(dirname(path));
    } catch (error) {
      for (const each of opened) each.close();
      throw error;
    }
    [this.sql, this.background] = opened as [Database, Database];
    this.look();
  }

  get freeBytes(): number {
    if (this.free < CHECKPOINT_BYTES) this.look();
    return this.free;
  }

  get isRemoved(): boolean {
    return fstatSync(this.logFd).nlink === 0;
  }

  onCommitted(dataBytes: number): void {
    this.hasUnsynced = true;
    this.bytesSinceLook += dataBytes + COMMIT_BYTES;
    if (this.isCheckpointed) this.finishCheckpoint();
    else if (this.bytesSinceLook > LOOK_AFTER_BYTES) this.look();
  }

  sync(): Promise<void> {
    if (!this.hasUnsynced) return this.lastSync;
    this.hasUnsynced = false;
    this.lastSync = promisify(fdatasync)(this.logFd);
    this.lastSync.catch(() => (this.hasUnsynced = true));
    return this.lastSync;
  }

  shrink(): boolean {
    const unused = this.unusedPages;
    if (unused < SPARE_PAGES / 4) return false;
    this.sql.execute(`PRAGMA incremental_vacuum(${4 * SPARE_PAGES})`);
    this.startCheckpoint();
    return unused > 4 * SPARE_PAGES;
  }

  reclaim(): void {
    if (!this.checkpoint) this.sql.emptyLog();
    this.look();
  }

  close(): void {
    this.isClosed = true;
    this.sql.close();
    const closeRest = (): void => {
      this.background.close();
      closeSync(this.logFd);
    };
    if (this.checkpoint) void this.checkpoint.then(closeRest);
    else closeRest();
  }

  private get unusedPages(): number {
    return this.sql.get<[number]>('PRAGMA freelist_count')?.[0] ?? 0;
  }

  private look(): void {
    const { bavail, bsize } = statfsSync(pathOf(this.logFd));
    const { size } = fstatSync(this.logFd);
    // A checkpoint may need as much room again as the log takes.
    this.free = bavail * bsize + this.unusedPages * PAGE_BYTES - size;
    this.bytesSinceLook = 0;
    if (size > Math.min(CHECKPOINT_BYTES, Math.max(this.free / 8, LOOK_AFTER_BYTES))) this.startCheckpoint();
  }

  private startCheckpoint(): void {
    if (this.isCheckpointed) return;
    // On a nearly full disk the log is short, and `reclaim` could not empty it beside another thread.
    if (this.free < CHECKPOINT_BYTES && !this.checkpoint) {
      if (!this.sql.isInTransaction) this.finishCheckpoint();
      return;
    }
    this.checkpoint ??= this.background.checkpointInBackground().then(() => {
      this.checkpoint = undefined;
      this.isCheckpointed = true;
      if (!this.isClosed && !this.sql.isInTransaction) this.finishCheckpoint();
    });
  }

  /** Only what was committed meanwhile is left, so this is brief. */
  private finishCheckpoint(): void {
    this.isCheckpointed = false;
    this.sql.emptyLog();
    this.bytesSinceLook = LOOK_AFTER_BYTES;
  }
}
