// Reads and writes the data that programs see in a stored file. A small write is kept as a patch on its block, because
// storing the whole block anew would cost many times more. Enough patches, or any use of the file's sum, fold them in.
import { digestOf } from '../../protocol/digest';
import { BLOCK_BYTES, blockAt } from '../cache/cache';
import { NotAtHand } from '../errors';
import type { Blocks } from './blocks';
import type { Files } from './files';
import { NO_BLOCKS, State, type StoredFile } from './records';
import type { Transactions } from './transactions';

const PATCHES_PER_BLOCK = 48;
/** A file up to this size moves to `stateDir` whole when it is first edited. */
const SECURED_BYTES = 16 * 1024 * 1024;
const EMPTY = Buffer.alloc(0);

const shortDigestOf = (data: Buffer): Buffer => Buffer.from(digestOf(data).slice(0, 8), 'latin1');

/** None of these saves the file, or sets its size. */
export class Contents {
  constructor(
    private readonly transactions: Transactions,
    private readonly files: Files,
    private readonly blocks: Blocks,
  ) {}

  /** Short only at the end of the file. */
  read(file: StoredFile, offset: number, length: number): Buffer {
    const end = Math.min(offset + length, file.mine.attr.size);
    const data = Buffer.alloc(Math.max(end - offset, 0));
    for (let at = blockAt(offset); at * BLOCK_BYTES < end && offset < end; at++) {
      const start = at * BLOCK_BYTES;
      const block = this.blockOf(file, at);
      if (offset - start < block.length)
        block.copy(data, Math.max(start - offset, 0), Math.max(offset - start, 0));
    }
    return data;
  }

  /** The start of the server's next version, which must have arrived. */
  readArrived({ id, theirs }: StoredFile, length: number): Buffer {
    const data = Buffer.alloc(Math.min(length, theirs?.attr.size ?? 0));
    for (const row of this.blocks.rows(-id)) {
      if (row.at * BLOCK_BYTES >= data.length) break;
      this.blocks.load(row)?.copy(data, row.at * BLOCK_BYTES);
    }
    return data;
  }

  /** Call it before this client changes the data without the server. */
  beginEdit(file: StoredFile, keepsData: boolean): void {
    if (file.state & State.edited) return;
    this.fold(file);
    if (keepsData && file.mine.attr.size <= SECURED_BYTES) this.blocks.secure(file.id);
    file.state |= State.edited;
  }

  write(file: StoredFile, offset: number, data: Buffer): void {
    const { size } = file.mine.attr;
    if (file.state & State.lacking) throw new NotAtHand();
    for (let done = 0; done < data.length;) {
      const [at, start] = [blockAt(offset + done), (offset + done) % BLOCK_BYTES];
      const part = data.subarray(done, done + BLOCK_BYTES - start);
      done += part.length;
      if (start === 0 && part.length >= Math.min(size - at * BLOCK_BYTES, BLOCK_BYTES))
        this.replace(file, at, part);
      else this.patch(file, at, start, part);
    }
  }

  /** Everything from `size` on becomes zeros. */
  cut(file: StoredFile, size: number): void {
    if (size === 0 && file.state & State.lacking) {
      file.state &= ~State.lacking;
      this.blocks.removeFrom(file.id, 0);
      return this.setSum(file, NO_BLOCKS);
    }
    if (size >= file.mine.attr.size) return;
    const [at, length] = [blockAt(size), size % BLOCK_BYTES];
    const kept = length === 0 ? EMPTY : this.blockOf(file, at).subarray(0, length);
    this.transactions.state.run('DELETE FROM patches WHERE file = ? AND at > ?', file.id, at);
    this.replace(file, at, kept);
    this.setSum(file, this.blocks.removeFrom(file.id, at + 1, file.mine.sum));
  }

  zero(file: StoredFile, offset: number, length: number): void {
    const end = Math.min(offset + length, file.mine.attr.size);
    const zeros = Buffer.alloc(BLOCK_BYTES);
    for (let at = offset; at < end; at = (blockAt(at) + 1) * BLOCK_BYTES)
      this.write(file, at, zeros.subarray(at % BLOCK_BYTES, end - blockAt(at) * BLOCK_BYTES));
  }

  /** Brings the file's sum up to date, and saves it. */
  fold(file: StoredFile): void {
    if (!(file.state & State.patched)) return;
    const blocks = this.transactions.state.all<[number]>(
      'SELECT DISTINCT at FROM patches WHERE file = ?',
      file.id,
    );
    for (const [at] of blocks) this.replace(file, at, this.load(file, at));
    this.files.save(file, 0, State.patched);
  }

  /** Forgets the data that programs see. */
  discard(file: StoredFile): void {
    this.transactions.state.run('DELETE FROM patches WHERE file = ?', file.id);
    this.blocks.removeFrom(file.id, 0);
    file.state &= ~State.patched;
  }

  private blockOf(file: StoredFile, at: number): Buffer {
    const block = this.load(file, at);
    if (!block) throw new NotAtHand();
    return block;
  }

  /** Without its last zeros. Undefined if any part of it is missing or damaged. */
  private load(file: StoredFile, at: number): Buffer | undefined {
    const row = this.blocks.row(file.id, at);
    const stored = row ? this.blocks.load(row) : EMPTY;
    if (!stored || file.state & State.lacking) return undefined;
    if (!(file.state & State.patched)) return stored;
    const patches = this.transactions.state.all<[number, Buffer, Buffer]>(
      'SELECT offset, bytes, digest FROM patches WHERE file = ? AND at = ? ORDER BY rowid',
      file.id,
      at,
    );
    if (patches.length === 0) return stored;
    if (!patches.every(([, part, digest]) => shortDigestOf(part).equals(digest))) return undefined;
    const length = Math.max(stored.length, ...patches.map(([start, part]) => start + part.length));
    const data = Buffer.concat([stored], length);
    for (const [start, part] of patches) part.copy(data, start);
    return data;
  }

  private patch(file: StoredFile, at: number, start: number, part: Buffer): void {
    const sql = this.transactions.toWrite('state', part.length);
    const [patches = 0] =
      sql.get<[number]>('SELECT count(*) FROM patches WHERE file = ? AND at = ?', file.id, at) ?? [];
    const row = this.blocks.row(file.id, at);
    if (patches === 0 && row && !this.blocks.load(row)) throw new NotAtHand();
    sql.run('INSERT INTO patches VALUES (?, ?, ?, ?, ?)', file.id, at, start, part, shortDigestOf(part));
    file.state |= State.patched;
    // An undelivered write must not rest on a block that may be only in `cacheDir`.
    const restsOnCache = row?.isMine === false && file.state & State.edited;
    if (restsOnCache || patches >= PATCHES_PER_BLOCK || start + part.length === BLOCK_BYTES)
      this.replace(file, at, this.blockOf(file, at));
  }

  /** Without `data`, the block fails whoever reads it, and nobody else. */
  private replace(file: StoredFile, at: number, data: Buffer | undefined): void {
    if (file.state & State.patched)
      this.transactions.state.run('DELETE FROM patches WHERE file = ? AND at = ?', file.id, at);
    this.setSum(file, this.blocks.put(file.id, at, data, (file.state & State.edited) !== 0, file.mine.sum));
  }

  /** Unless the file is `edited`, the server has made the same change. */
  private setSum(file: StoredFile, sum: string): void {
    const { mine, base } = file;
    file.mine = { attr: mine.attr, sum, xattrs: mine.xattrs };
    if (base && !(file.state & State.edited)) file.base = base === mine ? file.mine : { ...base, sum };
  }
}
