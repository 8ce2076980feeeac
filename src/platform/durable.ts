// Changes to stored state that survive a power cut. Syncing a file saves only its data: its name is part of the
// directory, which must be synced too.
import { randomBytes } from 'node:crypto';
import {
  closeSync,
  fchmodSync,
  fchownSync,
  fsyncSync,
  lstatSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  rmdirSync,
  writeFileSync,
} from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { hasCode } from './libc';

export function syncDirectory(path: string): void {
  const fd = openSync(path, 'r');
  try {
    fsyncSync(fd);
  } catch (error) {
    // Some file systems cannot sync a directory, and there is nothing better to do on them.
    if (!hasCode(error, 'EINVAL')) throw error;
  } finally {
    closeSync(fd);
  }
}

/** For a client whose mount is up. Its event loop must not wait for a disk. */
export async function syncDirectoryInBackground(path: string | Buffer): Promise<void> {
  const directory = await open(path, 'r');
  await directory.sync().finally(() => directory.close());
}

/** Makes whatever is missing of the path. */
export function makeDirectories(path: string, mode = 0o777): void {
  const first = mkdirSync(resolve(path), { recursive: true, mode });
  if (first === undefined) return;
  for (let made = resolve(path); made.length >= first.length; made = dirname(made))
    syncDirectory(dirname(made));
}

/** Fails with EEXIST if the name is taken. After any other failure, nothing is left. */
export function createFile(path: string, content: string | Buffer, mode: number): void {
  writeNew(path, content, mode);
  syncDirectory(dirname(path));
}

interface Owner {
  uid: number;
  gid: number;
}

/** Readers find the old content or the new, whole. With `owner` the mode is exact, and root gives the file to them. */
export function replaceFile(path: string, content: string | Buffer, mode: number, owner?: Owner): void {
  const draft = `${path}.${randomBytes(4).toString('hex')}.new`;
  writeNew(draft, content, mode, owner);
  try {
    renameFile(draft, path);
  } finally {
    rmSync(draft, { force: true });
  }
}

export function renameFile(from: string, to: string): void {
  renameSync(from, to);
  for (const directory of new Set([dirname(to), dirname(from)])) syncDirectory(directory);
}

/** The file need not exist. */
export function removeFile(path: string): void {
  rmSync(path, { force: true });
  syncDirectory(dirname(path));
}

/** A symlink goes, and what it leads to stays. The tree need not exist. */
export function removeTree(path: string): void {
  if (!lstatSync(path, { throwIfNoEntry: false })) return;
  // Another process may still be putting files there.
  rmSync(path, { recursive: true, maxRetries: 3 });
  syncDirectory(dirname(path));
}

/** Whether it was an empty directory, and is gone. */
export function removeIfEmpty(path: string): boolean {
  try {
    rmdirSync(path);
  } catch {
    return false;
  }
  syncDirectory(dirname(path));
  return true;
}

function writeNew(path: string, content: string | Buffer, mode: number, owner?: Owner): void {
  const fd = openSync(path, 'wx', mode);
  try {
    if (owner && process.geteuid?.() === 0) fchownSync(fd, owner.uid, owner.gid);
    if (owner) fchmodSync(fd, mode);
    writeFileSync(fd, content);
    fsyncSync(fd);
  } catch (error) {
    rmSync(path, { force: true });
    throw error;
  } finally {
    closeSync(fd);
  }
}
