// The data of stored files, in the block store's blocks. A block is found by its digest, which also detects damage.
// Zeros at its end are left out, and a block of zeros has no row. So equal data always has equal rows.
import { digestOf } from '../../protocol/digest';
import { NO_BLOCKS } from './records';
import type { Transactions } from './transactions';

const PAGE_ROWS = 512;
const ZEROS = Buffer.alloc(4096);
const BEING_SENT = 2;
/** No data has this digest. */
const LOST = Buffer.alloc(32, 0xff);
const ALL = 'SELECT at, digest, length, isMine FROM blocks';
const ROW_AT = `${ALL} WHERE file = ? AND at = ?`;
const ROWS_FROM = `${ALL} WHERE file = ? AND at >= ? ORDER BY at LIMIT ${PAGE_ROWS}`;

export interface BlockRow {
  at: number;
  digest: Buffer;
  length: number;
  /** This client wrote it, and the server's version of the file may lack it. */
  isMine: boolean;
}

type Row = [at: number, digest: Buffer, length: number, isMine: number];

const rowOf = ([at, digest, length, isMine]: Row): BlockRow => ({ at, digest, length, isMine: isMine !== 0 });

function withoutLastZeros(data: Buffer): Buffer {
  let end = data.length;
  while (end >= ZEROS.length && data[end - 1] === 0 && ZEROS.compare(data, end - ZEROS.length, end) === 0)
    end -= ZEROS.length;
  while (end > 0 && data[end - 1] === 0) end--;
  return end === data.length ? data : data.subarray(0, end);
}

/** Adds a block to a file's sum, or takes it out again. */
function toggled(sum: string, at: number, digest: Buffer): string {
  const part =
    at === 0 ? digest : Buffer.from(digestOf(Buffer.concat([digest, Buffer.from(`${at}`)])), 'latin1');
  const bytes = Buffer.from(sum || NO_BLOCKS, 'latin1');
  for (let index = 0; index < bytes.length; index++) bytes[index] = (bytes[index] ?? 0) ^ (part[index] ?? 0);
  return bytes.toString('latin1');
}

/** `owner` is a file's id, or its negative for the server's next version of that file. */
export class Blocks {
  /** The digests of rows that have gone. Their data goes too, unless another row has it. */
  private released: Buffer[] = [];
  /** Data in `cacheDir` that no row has. It stays until the removal of those rows is safe from a power cut. */
  private readonly unused: Buffer[] = [];
  private last: { digest: Buffer; data: Buffer } | undefined;

  constructor(private readonly transactions: Transactions) {
    transactions.listeners.push({
      beforeCommit: () => this.freeReleased(),
      onRolledBack: () => (this.released = []),
    });
  }

  get hasUnused(): boolean {
    return this.unused.length > 0;
  }

  row(owner: number, at: number): BlockRow | undefined {
    const row = this.transactions.state.get<Row>(ROW_AT, owner, at);
    return row && rowOf(row);
  }

  *rows(owner: number, from = 0): Generator<BlockRow> {
    for (let page: Row[] | undefined; !page || page.length === PAGE_ROWS;) {
      page = this.transactions.state.all<Row>(ROWS_FROM, owner, page ? (page.at(-1)?.[0] ?? 0) + 1 : from);
      for (const row of page) yield rowOf(row);
    }
  }

  /** Undefined if it is missing or damaged. The result must not be changed. */
  load({ digest, isMine }: Pick<BlockRow, 'digest' | 'isMine'>): Buffer | undefined {
    if (this.last?.digest.equals(digest)) return this.last.data;
    for (const which of isMine ? (['state', 'cache'] as const) : (['cache', 'state'] as const)) {
      const data = this.read(which, digest);
      if (!data || digestOf(data) !== digest.toString('latin1')) continue;
      this.last = { digest, data };
      return data;
    }
    return undefined;
  }

  isPresent(digest: Buffer): boolean {
    const { state, cache } = this.transactions.databases;
    return [cache, state].some(({ sql }) => sql.get('SELECT 1 FROM data WHERE digest = ?', digest));
  }

  /** Replaces a block, and returns the file's new sum. Without `whole`, it records that the block is lost. */
  put(owner: number, at: number, whole: Buffer | undefined, isMine: boolean, sum: string): string {
    const old = this.row(owner, at);
    return this.add(owner, at, whole, isMine, old ? this.remove(owner, old, sum) : sum);
  }

  /** As `put`, where the file has no block yet. */
  add(owner: number, at: number, whole: Buffer | undefined, isMine: boolean, sum: string): string {
    const data = whole && withoutLastZeros(whole);
    if (data?.length === 0) return sum;
    const digest = data ? Buffer.from(digestOf(data), 'latin1') : LOST;
    if (data) this.write(isMine ? 'state' : 'cache', digest, data);
    this.transactions.state.run(
      'REPLACE INTO blocks VALUES (?, ?, ?, ?, ?)',
      owner,
      at,
      digest,
      data?.length ?? 0,
      +isMine,
    );
    return toggled(sum, at, digest);
  }

  removeFrom(owner: number, from: number, sum = NO_BLOCKS): string {
    let rest = sum;
    for (const row of this.rows(owner, from)) rest = this.remove(owner, row, rest);
    return rest;
  }

  /** The server's next version becomes the file's own. */
  takeArrived(file: number): void {
    this.removeFrom(file, 0);
    this.transactions.state.run('UPDATE blocks SET file = ? WHERE file = ?', file, -file);
  }

  /** Copies the file's blocks to `stateDir`, so that it stays whole if `cacheDir` is removed. */
  secure(file: number): void {
    for (const row of this.rows(file)) {
      const data = row.isMine ? undefined : this.load(row);
      if (data) this.write('state', row.digest, data);
    }
  }

  markAllAsMine(file: number): void {
    this.transactions.state.run('UPDATE blocks SET isMine = 1 WHERE file = ?', file);
  }

  /** Marks the file's blocks as those of the version that is being sent. A later write takes the mark away. */
  onSending(file: number): void {
    this.transactions.state.run(`UPDATE blocks SET isMine = ${BEING_SENT} WHERE file = ? AND isMine`, file);
  }

  /** The server has the version that was sent. With `isAll`, the file's data is still that. */
  onDelivered(file: number, isAll: boolean): void {
    const least = isAll ? 1 : BEING_SENT;
    this.transactions.state.run('UPDATE blocks SET isMine = 0 WHERE file = ? AND isMine >= ?', file, least);
  }

  sumOf(owner: number): string {
    let sum = NO_BLOCKS;
    for (const { at, digest } of this.rows(owner)) sum = toggled(sum, at, digest);
    return sum;
  }

  /** Moves a block from `stateDir` to `cacheDir`, once the server lacks nothing. False if none is left. */
  moveToCache(): boolean {
    const { transactions } = this;
    const [digest, data] = transactions.state.get<[Buffer, Buffer]>('SELECT digest, bytes FROM data') ?? [];
    if (!digest || !data) return false;
    this.write('cache', digest, data);
    transactions.state.run('DELETE FROM data WHERE digest = ?', digest);
    return true;
  }

  /** The next digests after `after`, for checking the store against `cacheDir`. */
  pageByDigest(after: Buffer): Buffer[] {
    const sql = `SELECT DISTINCT digest FROM blocks WHERE digest > ? ORDER BY digest LIMIT ${PAGE_ROWS}`;
    return this.transactions.state.all<[Buffer]>(sql, after).flat();
  }

  ownersOf(digest: Buffer): number[] {
    return this.transactions.state
      .all<[number]>('SELECT DISTINCT file FROM blocks WHERE digest = ?', digest)
      .flat();
  }

  /** Frees some data after `after` in `cacheDir` that no row has. Returns where to go on, if anywhere. */
  sweep(after: Buffer): Buffer | undefined {
    const sql = `SELECT digest FROM data WHERE digest > ? ORDER BY digest LIMIT ${PAGE_ROWS}`;
    const digests = this.transactions.databases.cache.sql.all<[Buffer]>(sql, after).flat();
    this.released.push(...digests);
    return digests.at(-1);
  }

  private remove(owner: number, { at, digest }: BlockRow, sum: string): string {
    this.transactions.state.run('DELETE FROM blocks WHERE file = ? AND at = ?', owner, at);
    this.released.push(digest);
    return toggled(sum, at, digest);
  }

  private read(which: 'state' | 'cache', digest: Buffer): Buffer | undefined {
    try {
      return this.transactions.databases[which].sql.get<[Buffer]>(
        'SELECT bytes FROM data WHERE digest = ?',
        digest,
      )?.[0];
    } catch {
      return undefined;
    }
  }

  /** Replaces a copy that is damaged. */
  private write(which: 'state' | 'cache', digest: Buffer, data: Buffer): void {
    const sql =
      'INSERT INTO data VALUES (?1, ?2) ON CONFLICT (digest) DO UPDATE SET bytes = ?2 WHERE bytes IS NOT ?2';
    this.transactions.toWrite(which, data.length).run(sql, digest, data);
  }

  private freeReleased(): void {
    const { transactions } = this;
    for (const digest of this.released.splice(0)) {
      if (transactions.state.get('SELECT 1 FROM blocks WHERE digest = ?', digest)) continue;
      transactions.state.run('DELETE FROM data WHERE digest = ?', digest);
      this.unused.push(digest);
    }
  }

  /** Returns a function that frees what is unused now. Call it after the next sync. */
  takeUnused(): (() => void) | undefined {
    const { transactions } = this;
    const digests = this.unused.splice(0, 64 * PAGE_ROWS);
    if (digests.length === 0) return undefined;
    return () => {
      for (const digest of digests)
        if (!transactions.state.get('SELECT 1 FROM blocks WHERE digest = ?', digest))
          transactions.toWrite('cache', 0).run('DELETE FROM data WHERE digest = ?', digest);
    };
  }
}
