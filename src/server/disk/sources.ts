// The files in which the server looks for data that a client is writing. All are found by their paths, below the
// session's root, and opened to read. So a client can match its sketches only against what it could download.
import { constants } from 'node:fs';
import { MAX_SOURCES } from '../../delta/finder';
import { DERIVED, likeliest } from '../../delta/likeness';
import {
  type DirectoryEntry,
  O_TMPFILE,
  allocate,
  copyRange,
  openAt,
  readDirectory,
  truncate,
} from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { identityKey } from '../../protocol/identity';
import { LIMITS } from '../../protocol/limits';
import type { Upload } from '../../protocol/sketches';
import { FileType, type Target, childPath, directoryOf, isRegular, targetAt } from '../../protocol/structs';
import { usageOf } from './browsing';
import { openToFetch, unlessFailing } from './contents';
import { reopenQuietly } from './open-file';
import type { ReadResult, Scope } from './scope';

const LISTED_NAMES = 4096;
const EXAMINED_NAMES = 128;
const COPY_STEP_BYTES = 2 ** 20;
/** Room for the copy, and for a new version of twice the size. A client releases the copy before it needs more. */
const ROOM_FACTOR = 3;
const SPARE_ROOM_BYTES = 32 * 2 ** 20;
/** Reserving more would take long. */
const MOST_PROVEN_BYTES = 8 * 2 ** 30;

export interface Candidate {
  target: Target;
  size: number;
}

const isFitSource = ({ mode, size }: { mode: number; size: number }): boolean =>
  isRegular(mode) && size >= LIMITS.leastSourceBytes;

function candidateAt(scope: Scope, target: Target): Candidate | undefined {
  return unlessFailing(() => {
    scope.volume.checkPath(target.path);
    const { ino, generation, stat } = scope.identify(scope.resolve({ ...target, handle: 0 }));
    return isFitSource(stat)
      ? { target: { handle: 0, path: target.path, ino, generation }, size: stat.size }
      : undefined;
  });
}

/** The large files beside the one at `path`, itself included, and how likely each is. The latest win a tie. */
function neighboursOf(scope: Scope, path: string): { path: string; likeness: number }[] {
  const [dir, own] = [directoryOf(path), path.slice(path.lastIndexOf('/') + 1)];
  scope.volume.checkPath(dir);
  const fd = scope.own(
    reopenQuietly(scope.resolve(targetAt(dir)), constants.O_RDONLY | constants.O_DIRECTORY),
  );
  const entries: DirectoryEntry[] = [];
  for (let more; entries.length < LISTED_NAMES && (more = readDirectory(fd)).length > 0;)
    entries.push(...more);
  const files = entries.filter(
    ({ name, type }) => (type === FileType.regular || type === 0) && name !== '..',
  );
  return likeliest(own, files, EXAMINED_NAMES)
    .flatMap(([{ name }, likeness]) => {
      const stat = unlessFailing(() => scope.attributes.peek(fd, name));
      return stat && isFitSource(stat)
        ? [{ path: childPath(dir, name), likeness, changedAt: Number(stat.mtime.seconds) }]
        : [];
    })
    .sort((a, b) => b.likeness - a.likeness || b.changedAt - a.changedAt)
    .slice(0, MAX_SOURCES);
}

/** Unlike a look at the free space, this also tells of a quota. */
function proveRoom(fd: number, bytes: number): void {
  try {
    allocate(fd, 0, 0, bytes);
  } catch (error) {
    if (!hasCode(error, 'ENOTSUP', 'EOPNOTSUPP')) throw error;
  }
  truncate(fd, 0);
}

export const sourceTasks = {
  /** The likeliest first. `offset` is how far the file has been written. */
  chooseSources(
    scope: Scope,
    { path, suggestions, offset }: Pick<Upload, 'path' | 'suggestions'> & { offset: number },
  ): ReadResult<Candidate[]> {
    const neighbours = unlessFailing(() => neighboursOf(scope, path)) ?? [];
    const named = (isDerived: boolean): Target[] =>
      neighbours
        .filter(({ likeness }) => likeness >= DERIVED === isDerived)
        .map((each) => targetAt(each.path));
    const chosen = new Map<string, Candidate>();
    for (const target of [...named(true).slice(0, 2), ...suggestions, ...named(true), ...named(false)]) {
      const candidate = candidateAt(scope, target);
      // The file itself is of use only if it is being overwritten in place.
      const isOfUse = candidate && (target.path !== path || candidate.size > offset + LIMITS.dataBytes * 2);
      if (isOfUse) chosen.set(identityKey(candidate.target), candidate);
    }
    return () => [...chosen.values()];
  },

  openSource(scope: Scope, target: Target): ReadResult<void> {
    const file = openToFetch(scope, target);
    return () => scope.keep(file);
  },

  /**
   * Copies a file that is about to be emptied to one without a name, for as long as it may. The file itself has to
   * stay the one that other programs have open, or know by other names. Some disks share the blocks instead.
   */
  copyAside(
    scope: Scope,
    { target, msPerByte, mostMs }: { target: Target; msPerByte: number; mostMs: number },
  ): ReadResult<void> {
    const { clock } = scope;
    const original = openToFetch(scope, target);
    const endsAt = clock.now() + Math.min(msPerByte * original.size, mostMs);
    const { blocksAvailable, blockSize } = usageOf(original.fd);
    if (blocksAvailable * blockSize < ROOM_FACTOR * original.size + SPARE_ROOM_BYTES)
      throw new FsError('ENOSPC');
    const dir = scope.resolve(targetAt(directoryOf(target.path)));
    const fd = scope.own(openAt(dir, '.', O_TMPFILE | constants.O_RDWR, 0o600));
    proveRoom(fd, Math.min((ROOM_FACTOR - 1) * original.size, MOST_PROVEN_BYTES));
    let size = 0;
    for (let isGoing = true; isGoing;) {
      const copied = copyRange(original.fd, size, fd, size, COPY_STEP_BYTES);
      size += copied;
      isGoing = copied > 0 && size < original.size && clock.now() < endsAt;
    }
    const { ino, generation } = scope.identify(fd);
    return () => scope.keep({ fd, ino, generation, size });
  },
};
