// Queries of names and attributes.
import { constants, statfsSync } from 'node:fs';
import { type DirectoryEntry, pathOf, readDirectory, reopen, unlessMissing } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { LIMITS } from '../../protocol/limits';
import type { ListEntry, Reply, Request } from '../../protocol/operations';
import { type Attr, type Target, directoryOf, isDirectory, targetAt, typeOf } from '../../protocol/structs';
import { hasSameIdentity } from '../../protocol/identity';
import { reopenQuietly } from './open-file';
import { checkedName } from './root';
import type { Handlers, Scope, WatchedDirectory } from './scope';
import { JobAborted } from './job-aborted';
import { type Status, listingDigest } from '../../protocol/listing-digest';

const ENTRY_BYTES = 128;
const PAGE_BYTES = 512 * 1024;
/** A page from a cold disk ends early, so that other jobs get their turn. */
const PAGE_MS = 60;

function observeAndHold(scope: Scope, dir: WatchedDirectory, name: string): Attr {
  const fd = scope.child(dir, name);
  const attr = scope.observe(dir, name, fd);
  // Directories are not held: one would go on taking writes after a mount had covered it.
  if (!isDirectory(attr.mode)) scope.keep({ fd, ino: attr.ino, generation: attr.generation });
  return attr;
}

/** Undefined if the target is no longer at its path, where no watch would see it change. */
function observeAtPath(scope: Scope, target: Target): Attr | undefined {
  const slash = target.path.lastIndexOf('/');
  const parent = targetAt(directoryOf(target.path));
  try {
    const attr = scope.observe(scope.directory(parent), checkedName(target.path.slice(slash + 1)));
    return slash !== 0 && (target.ino === 0n || hasSameIdentity(attr, target)) ? attr : undefined;
  } catch (error) {
    if (error instanceof JobAborted) throw error;
    return undefined;
  }
}

function listEntry(
  scope: Scope,
  dir: WatchedDirectory,
  { name, ino, type }: DirectoryEntry,
): ListEntry | undefined {
  if (name === '.' || name === '..' || scope.volume.hides(name)) return undefined;
  try {
    const attr = scope.observe(dir, name);
    return { name, ino: attr.ino, type: typeOf(attr.mode), attr };
  } catch (error) {
    // A directory that may be read but not searched still shows its names.
    return hasCode(error, 'ENOENT') ? undefined : { name, ino, type, attr: undefined };
  }
}

const bytesOf = ({ name, attr }: ListEntry): number =>
  ENTRY_BYTES +
  name.length +
  (attr ? attr.link.length + (attr.accessAcl?.length ?? 0) + (attr.defaultAcl?.length ?? 0) : 0);

/** `read` holds what has been read from `fd` and not yet sent, and grows by what this reads. */
function listPage(
  scope: Scope,
  dir: WatchedDirectory,
  fd: number,
  read: DirectoryEntry[],
  limit: number,
): Reply<'list'> {
  const dirAttr = scope.describe(fd, dir.ttl);
  const endsAt = scope.clock.now() + PAGE_MS;
  const entries: ListEntry[] = [];
  let used = 0;
  for (let bytes = 0; ; used++) {
    if (used === read.length) read.push(...readDirectory(fd));
    const next = read[used];
    const isFull = entries.length >= Math.min(limit, LIMITS.listEntries) || bytes >= PAGE_BYTES;
    if (!next || isFull || (entries.length > 0 && scope.clock.now() > endsAt)) break;
    const entry = listEntry(scope, dir, next);
    if (!entry) continue;
    entries.push(entry);
    bytes += bytesOf(entry);
  }
  const done = used === read.length;
  if (!done) scope.findings.unsent = read.slice(used);
  return { ttl: dir.ttl, dirAttr, done, entries };
}

/** Opens the directory anew each time the result is read: the client ignores notices before the first page. */
function firstPage(scope: Scope, dir: WatchedDirectory, { limit, ahead }: Request<'list'>): Reply<'list'> {
  const fd = scope.own((ahead ? reopenQuietly : reopen)(dir.fd, constants.O_RDONLY | constants.O_DIRECTORY));
  const page = listPage(scope, dir, fd, [], limit);
  if (!page.done) scope.keep({ fd, ino: page.dirAttr.ino, generation: page.dirAttr.generation });
  return page;
}

/** Needs only each entry's status, which costs a fraction of its attributes. */
function* statusesIn(scope: Scope, dir: WatchedDirectory): Generator<[string, Status]> {
  const fd = scope.own(reopenQuietly(dir.fd, constants.O_RDONLY | constants.O_DIRECTORY));
  const { remote } = scope.identify(dir.fd);
  for (let entries = readDirectory(fd); entries.length > 0; entries = readDirectory(fd))
    for (const { name } of entries) {
      if (name === '.' || name === '..' || scope.volume.hides(name)) continue;
      yield [name, remote ? scope.observe(dir, name) : scope.attributes.peek(dir.fd, name)];
    }
}

/** After any failure the directory counts as changed. The client then lists it, and hears the error. */
function surveyOne(scope: Scope, target: Target, digest: string): Reply<'survey'>['files'][number] {
  try {
    const dir = scope.directory(target);
    const isSame = listingDigest(scope.attributes.stat(dir.fd), statusesIn(scope, dir)) === digest;
    return { isSame, ttl: dir.ttl };
  } catch (error) {
    if (error instanceof JobAborted) throw error;
    return { isSame: false, ttl: 0 };
  }
}

export function usageOf(fd: number): Reply<'statfs'> {
  const { bsize, blocks, bfree, bavail, files, ffree } = statfsSync(pathOf(fd));
  const count = (value: number): number => Math.min(Math.max(value, 0), Number.MAX_SAFE_INTEGER);
  return {
    blockSize: bsize,
    blocks: count(blocks),
    blocksFree: count(bfree),
    blocksAvailable: count(bavail),
    files: count(files),
    filesFree: count(ffree),
  };
}

export const browsing: Handlers<'lookup' | 'getattr' | 'list' | 'survey' | 'statfs'> = {
  lookup(scope, { dir: target, name, hold }) {
    const dir = scope.directory(target);
    checkedName(name);
    const observe = (): Attr => (hold ? observeAndHold(scope, dir, name) : scope.observe(dir, name));
    return () => ({
      ttl: dir.ttl,
      attr: scope.volume.hides(name) ? undefined : unlessMissing(observe),
    });
  },

  getattr(scope, { target }) {
    if (target.path === '' && target.ino === 0n && target.handle === 0) {
      const root = scope.directory(target);
      return () => ({ attr: scope.describe(root.fd, root.ttl) });
    }
    return () => ({
      attr: observeAtPath(scope, target) ?? scope.describe(scope.resolve(target), LIMITS.unwatchedAgeMs),
    });
  },

  list(scope, request) {
    const dir = scope.directory(request.resume ? { ...request.dir, handle: request.cursor } : request.dir);
    const read = scope.sessionFiles.unsent ?? [];
    return () =>
      request.resume ? listPage(scope, dir, dir.fd, read, request.limit) : firstPage(scope, dir, request);
  },

  /** Like a page of a listing, the reply ends early on a cold disk. */
  survey:
    (scope, { files }) =>
    () => {
      const endsAt = scope.clock.now() + PAGE_MS;
      const surveyed = [];
      for (const { target, digest } of files)
        if (surveyed.length === 0 || scope.clock.now() < endsAt)
          surveyed.push(surveyOne(scope, target, digest));
      return { files: surveyed };
    },

  statfs(scope, { target }) {
    const usage = usageOf(scope.resolve(target));
    return () => usage;
  },
};
