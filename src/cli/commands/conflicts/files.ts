// Small steps on files for `netfs resolve`. Paths are bytes, held one to a character.
import {
  type Stats,
  closeSync,
  constants,
  fchmodSync,
  fsyncSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  readSync,
  readdirSync,
  readlinkSync,
  rmdirSync,
  symlinkSync,
  unlinkSync,
  chmodSync,
} from 'node:fs';
import { At } from '../../../platform/at-flags';
import { mknodAt, writeAll } from '../../../platform/files';
import { hasCode } from '../../../platform/libc';
import { bytesOf } from '../../../platform/paths';

const { O_NOFOLLOW, O_NONBLOCK, O_RDONLY, S_IFIFO } = constants;
const CHUNK_BYTES = 1024 * 1024;

export function statOf(path: string): Stats | undefined {
  try {
    return lstatSync(bytesOf(path));
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined;
    throw error;
  }
}

function using<T>(fd: number, work: (fd: number) => T): T {
  try {
    return work(fd);
  } finally {
    closeSync(fd);
  }
}

/** With write-back, this also waits for every change so far, and fails if one was refused. */
export const syncPath = (path: string): void => using(openSync(bytesOf(path), 'r'), fsyncSync);

export function writeNewFile(path: string, mode: number, write: (fd: number) => void): void {
  using(openSync(bytesOf(path), 'wx', 0o600), (fd) => {
    write(fd);
    fchmodSync(fd, mode);
    fsyncSync(fd);
  });
}

/** The path need not exist. */
export function removeTree(path: string): void {
  const stats = statOf(path);
  if (!stats?.isDirectory()) return stats && unlinkSync(bytesOf(path));
  for (const name of readdirSync(bytesOf(path), 'latin1')) removeTree(`${path}/${name}`);
  rmdirSync(bytesOf(path));
}

/** Reads files, and copies them. `as` runs each call that names one of them. */
export class Source {
  private readonly chunk = Buffer.allocUnsafe(CHUNK_BYTES);

  constructor(readonly as: <T>(work: () => T) => T = (work) => work()) {}

  stat(path: string): Stats | undefined {
    return this.as(() => statOf(path));
  }

  /** Empty unless it is a directory. */
  names(path: string): string[] {
    return this.stat(path)?.isDirectory() ? this.as(() => readdirSync(bytesOf(path), 'latin1')) : [];
  }

  /** Empty unless it is a plain file. */
  text(path: string): string {
    return this.stat(path)?.isFile() ? using(this.open(path), (fd) => readFileSync(fd, 'latin1')) : '';
  }

  startsWith(path: string, text: string): boolean {
    const read = (fd: number): number => readSync(fd, this.chunk, 0, text.length, 0);
    return this.chunk.toString('latin1', 0, using(this.open(path), read)) === text;
  }

  /** Copies a file or a tree, and syncs it. What a directory at `to` has already stays. */
  copy(from: string, to: string, mode?: number): void {
    const stats = this.as(() => lstatSync(bytesOf(from)));
    const permissions = mode ?? stats.mode & 0o777;
    if (stats.isDirectory()) {
      mkdirSync(bytesOf(to), { recursive: true, mode: 0o700 });
      const present = new Set(readdirSync(bytesOf(to), 'latin1'));
      for (const name of this.as(() => readdirSync(bytesOf(from), 'latin1')))
        if (!present.has(name) || statOf(`${to}/${name}`)?.isDirectory())
          this.copy(`${from}/${name}`, `${to}/${name}`);
      chmodSync(bytesOf(to), permissions);
      syncPath(to);
    } else if (stats.isSymbolicLink()) {
      symlinkSync(
        this.as(() => readlinkSync(bytesOf(from), 'buffer')),
        bytesOf(to),
      );
    } else if (stats.isFIFO()) {
      mknodAt(At.workingDirectory, to, S_IFIFO | permissions, 0);
    } else if (stats.isFile()) {
      using(this.open(from), (source) => writeNewFile(to, permissions, (fd) => this.pour(source, fd)));
    }
  }

  private open(path: string): number {
    return this.as(() => openSync(bytesOf(path), O_RDONLY | O_NOFOLLOW | O_NONBLOCK));
  }

  private pour(from: number, to: number): void {
    for (let at = 0, length; (length = readSync(from, this.chunk)) > 0; at += length)
      writeAll(to, this.chunk.subarray(0, length), at);
  }
}
