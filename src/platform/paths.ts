// Paths on this machine.
import { realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

/** For a path that is held as one byte to a character, in the form that Node's file functions take. */
export const bytesOf = (path: string): Buffer => Buffer.from(path, 'latin1');

/** Follows the symlinks in as much of the absolute path as can be reached. */
export function realPathSoFar(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return path === dirname(path) ? path : join(realPathSoFar(dirname(path)), basename(path));
  }
}
