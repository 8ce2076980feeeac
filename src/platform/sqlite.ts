// The system's SQLite. Statements run on the calling thread, and each is prepared once.
import koffi from 'koffi';

export type Parameter = number | bigint | string | Buffer;

const [OK, ROW, DONE] = [0, 100, 101];
/** To read and write, creating the file. No connection is used by two threads at once, so it needs no mutex. */
const OPEN_FLAGS = 0x2 | 0x4 | 0x8000;
const CONFIG_MEMSTATUS = 9;
const [INTEGER, TEXT, BLOB] = [1, 3, 4];
/** Has SQLite copy a bound value. */
const TRANSIENT = -1;
const [PASSIVE, TRUNCATE] = [0, 3];
const ERRNO_NAMES: Record<number, string> = { 3: 'EACCES', 7: 'ENOMEM', 8: 'EROFS', 13: 'ENOSPC' };
const DAMAGE = [11, 26];
/** A null pointer would bind NULL, so an empty value needs some address. */
const SOME_BYTE = Buffer.alloc(1);

interface Call<Result = number> {
  (...args: unknown[]): Result;
  async(...args: unknown[]): void;
}

export class SqliteError extends Error {
  readonly code: string;
  readonly isDamage: boolean;

  constructor(result: number, message: string) {
    super(message);
    this.code = ERRNO_NAMES[result & 0xff] ?? 'EIO';
    this.isDamage = DAMAGE.includes(result & 0xff);
  }
}

function load() {
  const library = koffi.load('libsqlite3.so.0');
  const bind = <Result = number>(prototype: string) => library.func(prototype) as unknown as Call<Result>;
  // Counting memory takes a lock for each allocation.
  bind('int sqlite3_config(int, int)')(CONFIG_MEMSTATUS, 0);
  return {
    open: bind('int sqlite3_open_v2(const char*, _Out_ intptr_t*, int, const char*)'),
    close: bind('int sqlite3_close_v2(intptr_t)'),
    message: bind<string>('const char* sqlite3_errmsg(intptr_t)'),
    exec: bind('int sqlite3_exec(intptr_t, const char*, intptr_t, intptr_t, intptr_t)'),
    isAutocommit: bind('int sqlite3_get_autocommit(intptr_t)'),
    checkpoint: bind('int sqlite3_wal_checkpoint_v2(intptr_t, const char*, int, intptr_t, intptr_t)'),
    prepare: bind('int sqlite3_prepare_v2(intptr_t, const char*, int, _Out_ intptr_t*, intptr_t)'),
    finalize: bind('int sqlite3_finalize(intptr_t)'),
    step: bind('int sqlite3_step(intptr_t)'),
    reset: bind('int sqlite3_reset(intptr_t)'),
    bindInteger: bind('int sqlite3_bind_int64(intptr_t, int, int64_t)'),
    bindText: bind('int sqlite3_bind_text(intptr_t, int, const char*, int, intptr_t)'),
    bindBlob: bind('int sqlite3_bind_blob(intptr_t, int, const void*, int, intptr_t)'),
    columns: bind('int sqlite3_column_count(intptr_t)'),
    type: bind('int sqlite3_column_type(intptr_t, int)'),
    integer: bind('int64_t sqlite3_column_int64(intptr_t, int)'),
    text: bind<string>('const char* sqlite3_column_text(intptr_t, int)'),
    blob: bind('intptr_t sqlite3_column_blob(intptr_t, int)'),
    bytes: bind('int sqlite3_column_bytes(intptr_t, int)'),
    copy: koffi.load(null).func('intptr_t memcpy(void*, intptr_t, size_t)') as unknown as Call,
  };
}

let loaded: ReturnType<typeof load> | undefined;

export function hasSqlite(): boolean {
  try {
    loaded ??= load();
    return true;
  } catch {
    return false;
  }
}

export class Database {
  private readonly c = (loaded ??= load());
  private readonly statements = new Map<string, { handle: number; columns: number }>();
  private handle: number;

  /** Makes the file if it is missing. */
  constructor(path: string) {
    const handle = [0];
    const result = this.c.open(path, handle, OPEN_FLAGS, null);
    this.handle = handle[0] ?? 0;
    if (result === OK) return;
    const error = this.errorOf(result);
    this.close();
    throw error;
  }

  get isInTransaction(): boolean {
    return this.c.isAutocommit(this.handle) === 0;
  }

  /** For several statements without parameters. */
  execute(sql: string): void {
    const result = this.c.exec(this.handle, sql, 0, 0, 0);
    if (result !== OK) throw this.errorOf(result);
  }

  run(sql: string, ...parameters: Parameter[]): void {
    this.rows(sql, parameters, Infinity);
  }

  /** A string parameter may hold no NUL. A NULL column comes as 0. */
  get<Row extends unknown[]>(sql: string, ...parameters: Parameter[]): Row | undefined {
    return this.rows(sql, parameters, 1)[0] as Row | undefined;
  }

  all<Row extends unknown[]>(sql: string, ...parameters: Parameter[]): Row[] {
    return this.rows(sql, parameters, Infinity) as Row[];
  }

  /** Moves the write-ahead log into the database, on libuv's pool. Nothing else may use this connection meanwhile. */
  checkpointInBackground(): Promise<void> {
    return new Promise((resolve) =>
      this.c.checkpoint.async(this.handle, null, PASSIVE, 0, 0, () => resolve()),
    );
  }

  /** Moves the write-ahead log into the database, and frees its room. A failure leaves the log as it is. */
  emptyLog(): void {
    this.c.checkpoint(this.handle, null, TRUNCATE, 0, 0);
  }

  close(): void {
    for (const { handle } of this.statements.values()) this.c.finalize(handle);
    this.statements.clear();
    this.c.close(this.handle);
    this.handle = 0;
  }

  private rows(sql: string, parameters: Parameter[], limit: number): unknown[][] {
    const { c } = this;
    const { handle, columns } = this.statements.get(sql) ?? this.prepare(sql);
    for (let at = 0; at < parameters.length; at++) this.bind(handle, at + 1, parameters[at] as Parameter);
    const rows: unknown[][] = [];
    let result = DONE;
    while (rows.length < limit && (result = c.step(handle)) === ROW) {
      const row = [];
      for (let at = 0; at < columns; at++) row.push(this.column(handle, at));
      rows.push(row);
    }
    const error = result === ROW || result === DONE ? undefined : this.errorOf(result);
    c.reset(handle);
    if (error) throw error;
    return rows;
  }

  private prepare(sql: string): { handle: number; columns: number } {
    const made = [0];
    const result = this.c.prepare(this.handle, sql, -1, made, 0);
    if (result !== OK) throw this.errorOf(result);
    const [handle = 0] = made;
    const statement = { handle, columns: this.c.columns(handle) };
    this.statements.set(sql, statement);
    return statement;
  }

  private bind(statement: number, at: number, value: Parameter): void {
    const { c } = this;
    if (typeof value === 'string') c.bindText(statement, at, value, -1, TRANSIENT);
    else if (typeof value !== 'object') c.bindInteger(statement, at, value);
    else c.bindBlob(statement, at, value.length > 0 ? value : SOME_BYTE, value.length, TRANSIENT);
  }

  private column(statement: number, at: number): number | string | Buffer {
    const { c } = this;
    const type = c.type(statement, at);
    if (type === INTEGER) return Number(c.integer(statement, at));
    if (type === TEXT) return c.text(statement, at);
    if (type !== BLOB) return 0;
    const address = c.blob(statement, at);
    const data = Buffer.allocUnsafe(c.bytes(statement, at));
    if (data.length > 0) c.copy(data, address, data.length);
    return data;
  }

  private errorOf(result: number): SqliteError {
    return new SqliteError(result, this.c.message(this.handle));
  }
}
