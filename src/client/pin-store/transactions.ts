// Changes to the store's two databases. File data is committed first, so that a name never leads to data that is missing.
import { type Database, SqliteError } from '../../platform/sqlite';
import { FsError } from '../../protocol/errors';
import type { Storage } from './logged-database';

const LAZY_BYTES = 8 * 1024 * 1024;

export interface Databases {
  /** In `stateDir`: names, attributes, and the data that only this client has. */
  readonly state: Storage;
  /** In `cacheDir`: the data that the server has too. */
  cache: Storage;
}

export interface TransactionListener {
  beforeCommit(): void;
  /** What was read or remembered since the last commit no longer holds. */
  onRolledBack(): void;
}

/** A failure of the local disk, as a program is told of it. */
export class StoreFailure extends FsError {
  constructor(
    readonly reason: string,
    isFull: boolean,
  ) {
    super(isFull ? 'ENOSPC' : 'EIO');
  }
}

export class Transactions {
  readonly listeners: TransactionListener[] = [];
  /** How often background work has been undone by a failure. */
  losses = 0;
  private hasLazyWork = false;
  private readonly dataBytes = { state: 0, cache: 0 };
  private depth = 0;

  constructor(readonly databases: Databases) {}

  get state(): Database {
    return this.databases.state.sql;
  }

  /** Whether background work is waiting to be committed. */
  get isOpen(): boolean {
    return this.state.isInTransaction;
  }

  /** The database, for writing that much file data. */
  toWrite(which: keyof Databases, bytes: number): Database {
    const { sql } = this.databases[which];
    if (!sql.isInTransaction) sql.run('BEGIN');
    this.dataBytes[which] += bytes;
    return sql;
  }

  /** Does all of `work` or nothing. It survives a kill once this returns. */
  now<T>(work: () => T): T {
    if (this.depth > 0) return work();
    this.commit();
    const result = this.run(work);
    this.commit();
    return result;
  }

  /** For what the server can say again. It shares a commit with what follows, and a failure undoes them all. */
  lazily<T>(work: () => T): T {
    if (this.depth > 0) return work();
    this.hasLazyWork = true;
    const result = this.run(work);
    if (this.dataBytes.state + this.dataBytes.cache > LAZY_BYTES) this.commit();
    return result;
  }

  commit(): void {
    if (!this.isOpen) return;
    this.run(() => {
      for (const listener of this.listeners) listener.beforeCommit();
      for (const which of ['cache', 'state'] as const) {
        const storage = this.databases[which];
        if (!storage.sql.isInTransaction) continue;
        storage.sql.run('COMMIT');
        storage.onCommitted(this.dataBytes[which]);
        this.dataBytes[which] = 0;
      }
    });
    this.hasLazyWork = false;
  }

  /** Resolves once all so far survives a power cut. */
  async sync(): Promise<void> {
    const { state, cache } = this.databases;
    this.commit();
    await Promise.all([state.sync(), cache.sync()]).catch((error: Error) => {
      throw new StoreFailure(error.message, false);
    });
  }

  private run<T>(work: () => T): T {
    this.depth++;
    try {
      this.toWrite('state', 0);
      return work();
    } catch (error) {
      const { state, cache } = this.databases;
      for (const { sql } of [state, cache]) if (sql.isInTransaction) sql.run('ROLLBACK');
      this.dataBytes.state = this.dataBytes.cache = 0;
      if (this.hasLazyWork) this.losses++;
      this.hasLazyWork = false;
      for (const listener of this.listeners) listener.onRolledBack();
      throw error instanceof SqliteError ? new StoreFailure(error.message, error.code === 'ENOSPC') : error;
    } finally {
      this.depth--;
    }
  }
}
