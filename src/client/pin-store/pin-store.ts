// This folder owns what is stored of pinned directories: every name, attribute and block, in three trees. `mine` is what
// programs see without the server, `theirs` is the server's last word, and `base` is what both last agreed on. So a
// change is stored as its result, and a file that is saved many times, or made and removed again, leaves one row or none.
//
// The trade-off: it is SQLite on the client's event loop. A change is atomic and takes no thread hop, and memory does
// not grow with the number of files. But a cold read from the local disk holds up other calls.
import type { Codec } from '../../protocol/codec';
import { Blocks } from './blocks';
import { Contents } from './contents';
import { Files } from './files';
import { Names, ROOT } from './names';
import {
  CHANGED_HERE,
  type Round,
  type ServerFacts,
  type StoredName,
  decode,
  encode,
  round,
  serverFacts,
} from './records';
import { DATA_FORMAT, FORMAT, prepareTables, readFact, writeFact } from './schema';
import { type Databases, Transactions } from './transactions';

export { MAX_DEPTH } from './names';

export type { BlockRow } from './blocks';
export type { Totals } from './files';
export type { Storage } from './logged-database';
export { ROOT } from './names';
export * from './records';
export { type Databases, StoreFailure } from './transactions';

export interface Pin {
  readonly id: number;
  /** From the mount's root. */
  path: string;
  /** The directory, or 0 while there is none at the path. */
  file: number;
  wasComplete: boolean;
}

/** A state that a change of this client may have left on the server. The link failed before its outcome came. */
export interface Doubt {
  dir: number;
  name: string;
  file: number;
  print: string;
}

export class PinStore {
  readonly transactions: Transactions;
  readonly files: Files;
  readonly names: Names;
  readonly blocks: Blocks;
  readonly contents: Contents;

  constructor(readonly databases: Databases) {
    prepareTables(databases.state.sql, FORMAT);
    prepareTables(databases.cache.sql, DATA_FORMAT);
    this.transactions = new Transactions(databases);
    this.files = new Files(this.transactions);
    this.names = new Names(this.transactions, this.files);
    this.blocks = new Blocks(this.transactions);
    this.contents = new Contents(this.transactions, this.files, this.blocks);
  }

  /** Whether the server lacks anything. */
  get hasChanges(): boolean {
    if (this.names.hasChanges('mine')) return true;
    for (const { id } of this.files.listed('changed'))
      if (id === ROOT || this.names.of(id, 'mine').length > 0) return true;
    return false;
  }

  hasChangesIn(pin: number): boolean {
    const { names, files } = this;
    for (const { dir } of names.changedBy('mine')) if (files.get(dir).pin === pin) return true;
    for (const file of files.listed('changed'))
      if (file.pin === pin && names.wayTo(file.id, 'mine')) return true;
    return false;
  }

  /** How many names and files have changed here, and the bytes to send for them. */
  get undelivered(): { files: number; bytes: number } {
    const { state } = this.transactions;
    // A removed file keeps its blocks until it is closed and swept away.
    const changed = `SELECT id FROM files INDEXED BY changed
      WHERE state & ${CHANGED_HERE} AND EXISTS (SELECT 1 FROM names WHERE mine = id)`;
    const [names = 0] =
      state.get<[number]>('SELECT count(*) FROM names INDEXED BY my_changes WHERE base != mine') ?? [];
    const [inPlace = 0] =
      state.get<[number]>(`SELECT count(*) FROM names WHERE mine IN (${changed}) AND mine = base`) ?? [];
    const [blocks = 0] =
      state.get<[number]>(`SELECT sum(length) FROM blocks WHERE file IN (${changed}) AND isMine`) ?? [];
    const [patches = 0] =
      state.get<[number]>(`SELECT sum(length(bytes)) FROM patches WHERE file IN (${changed})`) ?? [];
    return { files: names + inPlace, bytes: blocks + patches };
  }

  get pins(): Pin[] {
    return this.transactions.state
      .all<[number, string, number, number]>('SELECT * FROM pins ORDER BY path')
      .map(([id, path, file, wasComplete]) => ({ id, path, file, wasComplete: wasComplete !== 0 }));
  }

  savePin({ id, path, file, wasComplete }: Pin): void {
    this.transactions.state.run('REPLACE INTO pins VALUES (?, ?, ?, ?)', id, path, file, +wasComplete);
  }

  removePin({ id }: Pin): void {
    this.transactions.state.run('DELETE FROM pins WHERE id = ?', id);
  }

  newPinId(): number {
    const id = (readFact<number>(this.transactions.state, 'lastPin') ?? 0) + 1;
    writeFact(this.transactions.state, 'lastPin', id);
    return id;
  }

  get server(): ServerFacts | undefined {
    return this.read('server', serverFacts);
  }

  set server(facts: ServerFacts | undefined) {
    this.write('server', serverFacts, facts);
  }

  get round(): Round | undefined {
    return this.read('round', round);
  }

  set round(underWay: Round | undefined) {
    this.write('round', round, underWay);
  }

  get hasRound(): boolean {
    return this.transactions.state.get("SELECT 1 FROM facts WHERE name = 'round'") !== undefined;
  }

  /** Whether both databases were closed together. If not, `cacheDir` may lack blocks or have spare ones. */
  takeSeal(): boolean {
    const { state, cache } = this.databases;
    const seal = readFact(state.sql, 'seal');
    writeFact(state.sql, 'seal', undefined);
    return seal !== undefined && seal === readFact(cache.sql, 'seal');
  }

  seal(token: string): void {
    for (const which of ['cache', 'state'] as const)
      writeFact(this.transactions.toWrite(which, 0), 'seal', token);
  }

  addDoubt({ dir, name, file, print }: Doubt): void {
    this.transactions.state.run('INSERT INTO doubts VALUES (?, ?, ?, ?)', dir, name, file, print);
  }

  /** These are about no name. */
  doubtAttributes(file: number, prints: Record<string, string>): void {
    for (const print of Object.values(prints)) this.addDoubt({ dir: 0, name: '', file, print });
  }

  doubtsAt({ dir, name }: Pick<StoredName, 'dir' | 'name'>): Doubt[] {
    return this.transactions.state
      .all<[number, string]>('SELECT file, print FROM doubts WHERE dir = ? AND name = ?', dir, name)
      .map(([file, print]) => ({ dir, name, file, print }));
  }

  mayHaveLeft(file: number, print: string): boolean {
    return (
      this.transactions.state.get('SELECT 1 FROM doubts WHERE file = ? AND print = ?', file, print) !==
      undefined
    );
  }

  get hasDoubts(): boolean {
    return this.transactions.state.get('SELECT 1 FROM doubts LIMIT 1') !== undefined;
  }

  isInDoubt(file: number): boolean {
    return this.transactions.state.get('SELECT 1 FROM doubts WHERE file = ?', file) !== undefined;
  }

  clearDoubts(): void {
    this.transactions.state.run('DELETE FROM doubts');
  }

  /** The numbers of a write-back journal's changes that this store has taken over. `journal` is its id in hex. */
  takenFrom(journal: string): Set<number> {
    return new Set(
      this.transactions.state.all<[number]>('SELECT number FROM taken WHERE journal = ?', journal).flat(),
    );
  }

  noteTaken(journal: string, number: number): void {
    this.transactions.state.run('REPLACE INTO taken VALUES (?, ?)', journal, number);
  }

  forgetTaken(journal: string, upTo: number): void {
    this.transactions.state.run('DELETE FROM taken WHERE journal = ? AND number <= ?', journal, upTo);
  }

  private read<T>(name: string, codec: Codec<T>): T | undefined {
    const stored = readFact<Buffer>(this.transactions.state, name);
    return stored && decode(codec, stored);
  }

  private write<T>(name: string, codec: Codec<T>, value: T | undefined): void {
    writeFact(this.transactions.state, name, value === undefined ? undefined : encode(codec, value));
  }
}
