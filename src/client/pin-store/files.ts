// The stored files, by their id or by the identity that they have on the server.
import { LRUCache } from 'lru-cache';
import type { Identity } from '../../protocol/identity';
import { isRegular } from '../../protocol/structs';
import { State, type StoredFile, type Version, decode, encode, storedVersions } from './records';
import { FILE_LISTS } from './schema';
import type { Transactions } from './transactions';

const REMEMBERED_FILES = 4096;
const PAGE_FILES = 512;
/** Above the inode numbers that write-back makes up, and below those of the export's other disks. */
const FIRST_OWN_INO = 3n << 50n;

const ALL = 'SELECT id, pin, state, versions FROM files';
const WITH_ID = `${ALL} WHERE id = ?`;
const WITH_INO = `${ALL} WHERE ino = ? ORDER BY id DESC`;

export interface Totals {
  files: number;
  bytes: number;
  /** What is still to fetch, of which the store has no version. */
  lackingFiles: number;
  lackingBytes: number;
  unreadable: number;
}

type Row = [id: number, pin: number, state: number, versions: Buffer];

/** A file as it was last saved, to tell what the next save changes. */
interface Saved {
  file: StoredFile;
  ino: bigint;
  pin: number;
  state: number;
  size: number;
}

/** What the file counts for: -1 for any but a regular one. */
const sizeOf = ({ mine: { attr } }: StoredFile): number => (isRegular(attr.mode) ? attr.size : -1);

export class Files {
  /** One object for each file, so that two parts of a change see each other's work. */
  private readonly remembered = new LRUCache<number, Saved>({ max: REMEMBERED_FILES });
  /** 0 where no file has the number. */
  private readonly idsByIno = new LRUCache<bigint, number>({ max: REMEMBERED_FILES });
  private totalsByPin: Map<number, Totals> | undefined;
  private lastId: number;
  private hasSaved = false;

  /** Ids are never used twice, since they make the inode numbers of new files. */
  constructor(private readonly transactions: Transactions) {
    const { state } = transactions;
    const [highest = 0] = state.get<[number]>('SELECT max(id) FROM files') ?? [];
    const [noted = 0] = state.get<[number]>("SELECT value FROM facts WHERE name = 'lastId'") ?? [];
    this.lastId = Math.max(highest, noted);
    transactions.listeners.push({
      beforeCommit: () => (this.hasSaved = false),
      onRolledBack: () => {
        this.remembered.clear();
        this.idsByIno.clear();
        if (this.hasSaved) this.totalsByPin = undefined;
      },
    });
  }

  /** The inode number for the next file that is added, if the server does not have it. */
  get nextOwnIno(): bigint {
    return FIRST_OWN_INO + BigInt(this.lastId + 1);
  }

  find(id: number): StoredFile | undefined {
    return id === 0 ? undefined : this.saved(id)?.file;
  }

  get(id: number): StoredFile {
    const file = this.find(id);
    if (!file) throw new Error(`the pin store lacks its file ${id}`);
    return file;
  }

  /** An inode number may have been used again. Then the file that got it last counts, or else one that has a name. */
  withIno(ino: bigint, generation?: number): StoredFile | undefined {
    const fits = (file: StoredFile | undefined): boolean =>
      file?.mine.attr.ino === ino && (generation ?? file.mine.attr.generation) === file.mine.attr.generation;
    const id = this.idsByIno.get(ino);
    const known = this.find(id ?? 0);
    if (id === 0 || fits(known)) return known;
    const all = this.transactions.state
      .all<Row>(WITH_INO, BigInt.asIntN(64, ino))
      .map((row) => this.recall(row).file);
    if (all.length < 2) this.idsByIno.set(ino, all[0]?.id ?? 0);
    return all.find((file) => fits(file) && !(file.state & State.unnamed)) ?? all.find(fits);
  }

  withIdentity({ ino, generation }: Identity): StoredFile | undefined {
    return this.withIno(ino, generation);
  }

  add(pin: number, state: number, mine: Version, isOnServer: boolean): StoredFile {
    const file = {
      id: ++this.lastId,
      pin,
      state,
      mine,
      base: isOnServer ? mine : undefined,
      theirs: undefined,
    };
    const saved = this.noteSaved(file, undefined);
    this.transactions.state.run(
      'INSERT INTO files VALUES (?, ?, ?, ?, ?, ?)',
      file.id,
      BigInt.asIntN(64, saved.ino),
      pin,
      state,
      saved.size,
      this.encode(file),
    );
    return file;
  }

  /** Stores the file as it is now, with those `State` bits set and those cleared. */
  save(file: StoredFile, set = 0, cleared = 0): void {
    const { state } = this.transactions;
    const before = this.saved(file.id);
    if (!before) return;
    file.state = (file.state & ~cleared) | set;
    const { id, pin } = file;
    const { ino, size } = this.noteSaved(file, before);
    // SQLite rewrites the index of each column that is named, changed or not.
    if (ino !== before.ino) state.run('UPDATE files SET ino = ? WHERE id = ?', BigInt.asIntN(64, ino), id);
    const sql =
      file.state === before.state
        ? 'UPDATE files SET pin = ?1, size = ?3, versions = ?4 WHERE id = ?5'
        : 'UPDATE files SET pin = ?1, state = ?2, size = ?3, versions = ?4 WHERE id = ?5';
    state.run(sql, pin, file.state, size, this.encode(file), id);
  }

  remove({ id }: StoredFile): void {
    const { state } = this.transactions;
    const before = this.saved(id);
    if (before) this.count(before, -1);
    this.remembered.delete(id);
    state.run('DELETE FROM files WHERE id = ?', id);
    state.run("REPLACE INTO facts VALUES ('lastId', ?)", this.lastId);
  }

  /**
   * The files on that list, by rising id. The list may change between two of them. It leaves out those that lack their
   * data in the pins `unfilled`.
   */
  *listed(list: keyof typeof FILE_LISTS, unfilled: number[] = []): Generator<StoredFile> {
    const bits = FILE_LISTS[list];
    const sql = `${ALL} INDEXED BY ${list} WHERE state & ${bits} AND id > ?
      AND NOT (state & ${State.lacking} AND pin IN (${unfilled.join()})) ORDER BY id LIMIT ?`;
    // Many callers want only the first.
    for (let after = 0, limit = 1, isLast = false; !isLast; limit = PAGE_FILES) {
      const page = this.transactions.state.all<Row>(sql, after, limit).map((row) => this.recall(row).file.id);
      isLast = page.length < limit;
      for (const id of page) {
        const file = this.find((after = id));
        if (file && file.state & bits) yield file;
      }
    }
  }

  hasAny(list: keyof typeof FILE_LISTS): boolean {
    const sql = `SELECT 1 FROM files INDEXED BY ${list} WHERE state & ${FILE_LISTS[list]} LIMIT 1`;
    return this.transactions.state.get(sql) !== undefined;
  }

  totalsOf(pin: number): Readonly<Totals> {
    if (!this.totalsByPin) {
      this.totalsByPin = new Map();
      const groups = this.transactions.state.all<[number, number, number, number, number]>(
        `SELECT pin, state & ${State.lacking | State.unreadable | State.unnamed}, size < 0, count(*), sum(size)
         FROM files GROUP BY 1, 2, 3`,
      );
      for (const [of, state, isOther, files, bytes] of groups)
        this.count({ pin: of, state, size: isOther ? -1 : bytes / files }, files);
    }
    return this.totalsFor(this.totalsByPin, pin);
  }

  private totalsFor(all: Map<number, Totals>, pin: number): Totals {
    const totals = all.get(pin) ?? { files: 0, bytes: 0, lackingFiles: 0, lackingBytes: 0, unreadable: 0 };
    all.set(pin, totals);
    return totals;
  }

  private count({ pin, state, size }: Pick<Saved, 'pin' | 'state' | 'size'>, times: number): void {
    this.hasSaved = true;
    if (!this.totalsByPin || state & State.unnamed) return;
    const totals = this.totalsFor(this.totalsByPin, pin);
    const bytes = Math.round(Math.max(size, 0) * times);
    if (state & State.unreadable) {
      totals.unreadable += times;
      return;
    }
    if (size >= 0) totals.files += times;
    totals.bytes += bytes;
    if (!(state & State.lacking)) return;
    totals.lackingFiles += times;
    totals.lackingBytes += bytes;
  }

  private saved(id: number): Saved | undefined {
    const known = this.remembered.get(id);
    if (known) return known;
    const row = this.transactions.state.get<Row>(WITH_ID, id);
    return row && this.recall(row);
  }

  private recall([id, pin, state, stored]: Row): Saved {
    const known = this.remembered.get(id);
    if (known) return known;
    const { mine, isAgreed, base, theirs } = decode(storedVersions, stored);
    const file = { id, pin, state, mine, base: isAgreed ? mine : base, theirs };
    const saved = { file, ino: mine.attr.ino, pin, state, size: sizeOf(file) };
    this.remembered.set(id, saved);
    return saved;
  }

  private noteSaved(file: StoredFile, before: Saved | undefined): Saved {
    const saved = { file, ino: file.mine.attr.ino, pin: file.pin, state: file.state, size: sizeOf(file) };
    if (before) this.count(before, -1);
    this.count(saved, 1);
    this.remembered.set(file.id, saved);
    if (saved.ino !== before?.ino) this.idsByIno.set(saved.ino, file.id);
    return saved;
  }

  private encode({ mine, base, theirs }: StoredFile): Buffer {
    const isAgreed = base === mine;
    return encode(storedVersions, { mine, isAgreed, base: isAgreed ? undefined : base, theirs });
  }
}
