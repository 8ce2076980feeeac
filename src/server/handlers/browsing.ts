// Looking at names and attributes.
import { constants, statfsSync } from 'node:fs';
import {
  type DirectoryEntry,
  O_PATH,
  close,
  openAt,
  pathOf,
  readDirectory,
  reopen,
  unlessMissing,
} from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { ListEntry } from '../../protocol/operations';
import { type Attr, type Target, typeOf } from '../../protocol/structs';
import { isSameFile } from '../export/attributes';
import { checkedName } from '../export/root';
import type { Handlers, Scope, WatchedDirectory } from '../session/scope';

const ENTRY_BYTES = 128;
const PAGE_BYTES = 512 * 1024;

function observeAndHold(scope: Scope, dir: WatchedDirectory, name: string): Attr {
  const fd = openAt(dir.fd, name, O_PATH);
  try {
    const attr = scope.observe(dir, name, fd);
    scope.session.heldFiles.hold(attr, fd);
    return attr;
  } catch (error) {
    close(fd);
    throw error;
  }
}

/** Undefined if the target is no longer at its path, where no watch would see it change. */
function observeAtPath(scope: Scope, target: Target): Attr | undefined {
  const slash = target.path.lastIndexOf('/');
  const parent = { handle: 0, path: target.path.slice(0, Math.max(slash, 0)), ino: 0n, generation: 0 };
  try {
    const attr = scope.observe(scope.directory(parent), checkedName(target.path.slice(slash + 1)));
    return slash !== 0 && (target.ino === 0n || isSameFile(attr, target)) ? attr : undefined;
  } catch {
    return undefined;
  }
}

function listEntry(
  scope: Scope,
  dir: WatchedDirectory,
  { name, ino, type }: DirectoryEntry,
): ListEntry | undefined {
  if (name === '.' || name === '..') return undefined;
  try {
    const attr = scope.observe(dir, name);
    return { name, ino: attr.ino, type: typeOf(attr.mode), attr };
  } catch (error) {
    // A directory that may be read but not searched still shows its names.
    return hasCode(error, 'ENOENT') ? undefined : { name, ino, type, attr: undefined };
  }
}

export const browsing: Handlers<'lookup' | 'getattr' | 'list' | 'statfs'> = {
  lookup(scope, { dir: target, name, hold }) {
    const dir = scope.directory(target);
    checkedName(name);
    const attr = unlessMissing(() => (hold ? observeAndHold(scope, dir, name) : scope.observe(dir, name)));
    return { ttl: dir.ttl, attr };
  },

  getattr(scope, { target }) {
    if (target.path === '' && target.ino === 0n && target.handle === 0) {
      const root = scope.directory(target);
      return { attr: scope.describe(root.fd, root.ttl) };
    }
    return {
      attr: observeAtPath(scope, target) ?? scope.describe(scope.resolve(target), LIMITS.unwatchedAgeMs),
    };
  },

  list(scope, { dir: target, cursor, resume, limit }) {
    const { handles } = scope.session;
    if (!resume) {
      handles.checkFree(cursor);
      handles.add(
        cursor,
        reopen(scope.resolve(target), constants.O_RDONLY | constants.O_DIRECTORY),
        0,
      ).unsent = [];
    }
    const { fd, unsent } = scope.handle(cursor);
    if (!unsent) throw new FsError('EBADF');
    let done = true;
    try {
      const dir = scope.directory({ ...target, handle: cursor });
      const dirAttr = scope.describe(fd, dir.ttl);
      const entries: ListEntry[] = [];
      for (let bytes = 0; ;) {
        if (unsent.length === 0) unsent.push(...readDirectory(fd).reverse());
        if (entries.length >= Math.min(limit, LIMITS.listEntries) || bytes >= PAGE_BYTES) break;
        const next = unsent.pop();
        if (!next) break;
        const entry = listEntry(scope, dir, next);
        if (!entry) continue;
        entries.push(entry);
        bytes += ENTRY_BYTES + entry.name.length + (entry.attr?.link.length ?? 0);
      }
      done = unsent.length === 0;
      return { ttl: dir.ttl, dirAttr, done, entries };
    } finally {
      if (done) handles.close(cursor);
    }
  },

  statfs(scope, { target }) {
    const { bsize, blocks, bfree, bavail, files, ffree } = statfsSync(pathOf(scope.resolve(target)));
    const count = (value: number): number => Math.min(Math.max(value, 0), Number.MAX_SAFE_INTEGER);
    return {
      blockSize: bsize,
      blocks: count(blocks),
      blocksFree: count(bfree),
      blocksAvailable: count(bavail),
      files: count(files),
      filesFree: count(ffree),
    };
  },
};
