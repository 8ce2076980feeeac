// The tables of the pin store. Each partial index is a list of work that is still to do.
import type { Database } from '../../platform/sqlite';
import { CHANGED_HERE, State } from './records';

export const FORMAT = 'netfs-pins-1';
export const DATA_FORMAT = 'netfs-pinned-data-1';

/** The `state` bits by which files can be listed, and the index for each. */
export const FILE_LISTS = {
  changed: CHANGED_HERE,
  wanted: State.wanted,
  arrived: State.arrived,
  unconfirmed: State.unconfirmed,
  unnamed: State.unnamed,
  patched: State.patched,
};

const SHARED_TABLES = `
  CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
  CREATE TABLE data (digest BLOB PRIMARY KEY, bytes BLOB);`;

const STATE_TABLES = `
  CREATE TABLE pins (id INTEGER PRIMARY KEY, path TEXT, file INTEGER, wasComplete INTEGER);
  CREATE TABLE files (id INTEGER PRIMARY KEY, ino INTEGER, pin INTEGER, state INTEGER, size INTEGER, versions BLOB);
  CREATE INDEX files_by_ino ON files (ino);
  ${Object.entries(FILE_LISTS)
    .map(([name, bits]) => `CREATE INDEX ${name} ON files (id) WHERE state & ${bits};`)
    .join('\n')}
  CREATE TABLE names (dir INTEGER, name TEXT, mine INTEGER, base INTEGER, theirs INTEGER, PRIMARY KEY (dir, name))
    WITHOUT ROWID;
  CREATE INDEX names_by_file ON names (mine);
  CREATE INDEX my_changes ON names (base, dir, name) WHERE base != mine;
  CREATE INDEX their_changes ON names (theirs, dir, name) WHERE theirs != base;
  CREATE TABLE blocks (file INTEGER, at INTEGER, digest BLOB, length INTEGER, isMine INTEGER, PRIMARY KEY (file, at))
    WITHOUT ROWID;
  CREATE INDEX blocks_by_digest ON blocks (digest);
  CREATE TABLE patches (file INTEGER, at INTEGER, offset INTEGER, bytes BLOB, digest BLOB);
  CREATE INDEX patches_by_block ON patches (file, at);
  CREATE TABLE doubts (dir INTEGER, name TEXT, file INTEGER, print TEXT);
  CREATE INDEX doubts_by_name ON doubts (dir, name);
  CREATE INDEX doubts_by_file ON doubts (file);
  CREATE TABLE taken (journal TEXT, number INTEGER, PRIMARY KEY (journal, number)) WITHOUT ROWID;`;

export class UnknownFormat extends Error {}

export const readFact = <T extends string | number | Buffer>(sql: Database, name: string): T | undefined =>
  sql.get<[T]>('SELECT value FROM facts WHERE name = ?', name)?.[0];

export function writeFact(sql: Database, name: string, value: string | number | Buffer | undefined): void {
  if (value === undefined) sql.run('DELETE FROM facts WHERE name = ?', name);
  else sql.run('REPLACE INTO facts VALUES (?, ?)', name, value);
}

/** Makes the tables of a new database. Throws for one of another format. */
export function prepareTables(sql: Database, format: typeof FORMAT | typeof DATA_FORMAT): void {
  if (!sql.get('SELECT 1 FROM sqlite_master')) {
    const own = format === FORMAT ? STATE_TABLES : '';
    sql.execute(`BEGIN; ${SHARED_TABLES} ${own} INSERT INTO facts VALUES ('format', '${format}'); COMMIT`);
  }
  if (readFact(sql, 'format') !== format) throw new UnknownFormat();
}
