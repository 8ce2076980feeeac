// Whether an open file is still in a confined device's directory. A path is checked as it is resolved, but a
// descriptor follows its file wherever that is moved.
//
// The kernel's path for the descriptor is only a hint: a network file system may not know of a move yet, and a file
// that has lost that name may have another. So the proof is a name in the directory that leads to the file now.
import { constants, readlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { LRUCache } from 'lru-cache';
import { close, pathOf, readDirectory } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { type Stat, statAt } from '../../platform/stat';
import { LIMITS } from '../../protocol/limits';
import { childPath, isDirectory, pathBelow } from '../../protocol/structs';
import { reopenQuietly } from './open-file';
import type { ReadResult, Scope } from './scope';

const NOT_THERE = ['ENOENT', 'ENOTDIR', 'ELOOP', 'ESTALE', 'EACCES', 'ENAMETOOLONG'];
/** What the kernel appends to a name that has been removed. */
const REMOVED = ' (deleted)';

/** Where searches have found files, by device and inode. These are hints too. */
const foundAt = new LRUCache<string, string>({ max: 1024 });

function unlessNotThere<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (hasCode(error, ...NOT_THERE)) return undefined;
    throw error;
  }
}

/** Undefined if it is longer than PATH_MAX. */
const kernelPathOf = (fd: number): string | undefined =>
  unlessNotThere(() => readlinkSync(pathOf(fd), 'latin1'));

function closing<T>(fd: number, use: (fd: number) => T): T {
  try {
    return use(fd);
  } finally {
    close(fd);
  }
}

function leadsTo(scope: Scope, path: string | undefined, { device, ino }: Stat): boolean {
  if (path === undefined) return false;
  const found = unlessNotThere(() => closing(scope.openPath(path), (fd) => statAt(fd, '', false)));
  return found?.device === device && found.ino === ino;
}

/** Looks breadth first, beginning with the directory `near`, where most links are made. */
function search(scope: Scope, file: Stat, near: string): string | undefined {
  const directories = new Set([near, '']);
  let namesLeft = LIMITS.searchedNames;
  const searchIn = (dir: string, fd: number): string | undefined => {
    for (let entries; namesLeft > 0 && (entries = readDirectory(fd)).length > 0; namesLeft -= entries.length)
      for (const { name, ino, type } of entries) {
        if (name === '.' || name === '..') continue;
        const path = childPath(dir, name);
        if (ino === file.ino && leadsTo(scope, path, file)) return path;
        if (type === 0 || isDirectory(type)) directories.add(path);
      }
    return undefined;
  };
  const open = (dir: string): number =>
    closing(scope.openPath(dir), (fd) => reopenQuietly(fd, constants.O_RDONLY | constants.O_DIRECTORY));
  for (const dir of directories) {
    const found = unlessNotThere(() => closing(open(dir), (fd) => searchIn(dir, fd)));
    if (found !== undefined || namesLeft <= 0) return found;
  }
  return undefined;
}

function isInside(scope: Scope, fd: number, topPath: string): boolean {
  // In this order, so that a file which is removed between the two does not seem to have a name elsewhere.
  const kernelPath = kernelPathOf(fd);
  const file = scope.attributes.peek(fd, '');
  const path = kernelPath && pathBelow(topPath, kernelPath);
  // A file without a name belongs to the place where it lost its last.
  if (file.nlink === 0) return path !== undefined;
  const key = `${file.device} ${file.ino}`;
  if (leadsTo(scope, path, file) || leadsTo(scope, foundAt.get(key), file)) return true;
  if (kernelPath !== undefined && !kernelPath.endsWith(REMOVED) && !scope.identify(fd).remote) {
    // Here the kernel is right. The name may have changed just now, or lie in a directory that cannot be searched.
    if (path !== undefined) return true;
    if (file.nlink === 1 || isDirectory(file.mode)) return false;
  }
  const found = search(scope, file, path?.includes('/') ? dirname(path) : '');
  if (found !== undefined) foundAt.set(key, found);
  return found !== undefined;
}

/** Says of each descriptor whether its file is in the session's directory. None is while that is missing. */
export function areInside(scope: Scope, fds: number[]): ReadResult<boolean[]> {
  const topPath = unlessNotThere(() => kernelPathOf(scope.openTop()));
  const verdicts = fds.map(
    (fd) => topPath !== undefined && unlessNotThere(() => isInside(scope, fd, topPath)) === true,
  );
  return () => verdicts;
}
