// How to know an SQLite database among a user's files.

/** A database's file starts with this. */
export const SQLITE_HEADER = 'SQLite format 3\0';

/** The endings of the files that SQLite keeps beside a database. */
export const COMPANIONS = ['-journal', '-wal', '-shm'];
