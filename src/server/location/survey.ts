// Finds out what is at the export's path now. It may wait for a disk, so it runs on a thread of its own.
// Paths are bytes, held one to a character.
import { constants } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { At } from '../../platform/at-flags';
import { O_PATH, close, openAt } from '../../platform/files';
import { isRoot } from '../../platform/credentials';
import { InotifyMask } from '../../platform/inotify';
import { hasCode } from '../../platform/libc';
import { type Mount, isWithin, readMountTable } from '../../platform/mount-table';
import { statAt } from '../../platform/stat';
import { isDirectory } from '../../protocol/structs';
import { hasLastingNumbers, isRemoteType } from '../disk/file-systems';
import { FSTAB, readFstabMountPoints } from './fstab';
import { type Resolved, resolveLinks } from './links';
import type { PathWatches } from './path-watches';
import { type RootIdentity, rootIdentityOf } from './root-identity';

export interface Directory {
  rootIdentity: RootIdentity;
  /** What tells it from other directories across restarts, as far as its file system keeps such things. */
  marks: { ino: string; lastingId: string | undefined; birth: string | undefined };
  uid: number;
  gid: number;
  /** Where its disk is mounted, and that mount's id. */
  disk: { mountPoint: string; id: number };
  /** Differs whenever a disk comes or goes below it. */
  disksBelow: string;
}

export interface Survey extends Resolved {
  found:
    | { directory: Directory }
    /** Where a disk should be mounted and none is. With `automount`, opening the directory mounts it. */
    | { missingDisk: string; inFstab: boolean; automount: boolean }
    | { error: string };
}

/** The mounts that a path passes through, outermost first. One that a later mount covers does not count. */
function mountsOnTheWay(mounts: readonly Mount[], path: string): Mount[] {
  const onTheWay = mounts.filter(({ mountPoint }) => isWithin(path, mountPoint));
  return onTheWay.filter(
    ({ mountPoint }, at) =>
      !onTheWay
        .slice(at + 1)
        .some((later) => later.mountPoint !== '/' && isWithin(mountPoint, later.mountPoint)),
  );
}

/** Only entries that could lie on the way are resolved, since another may be a dead network mount. */
function expectedMountPoints(path: string, realPath: string, watches: PathWatches | undefined): string[] {
  const resolve = (entry: string): string => (watches?.follow(entry) ?? resolveLinks(entry)).realPath;
  watches?.follow(FSTAB);
  const names = new Set(`${path}/${realPath}`.split('/'));
  return readFstabMountPoints()
    .filter((entry) => names.has(basename(entry)))
    .map((entry) => (isWithin(path, entry) ? resolve(entry) : join(resolve(dirname(entry)), basename(entry))))
    .filter((mountPoint) => isWithin(realPath, mountPoint));
}

function describeDirectory(realPath: string, mounts: readonly Mount[]): Survey['found'] {
  const fd = openAt(At.workingDirectory, realPath, O_PATH);
  try {
    const { mode, uid, gid, ino, btime } = statAt(fd, '', false);
    if (!isDirectory(mode)) return { error: 'not a directory' };
    const { mountPoint = '/', id = 0, type = '' } = mountsOnTheWay(mounts, realPath).at(-1) ?? {};
    const below = mounts.filter(
      (mount) => isWithin(mount.mountPoint, realPath) && mount.mountPoint !== realPath,
    );
    const disksBelow = below.map((mount) => `${mount.id} ${mount.device} ${mount.mountPoint}`).join('\0');
    const rootIdentity = rootIdentityOf(fd, !isRemoteType(type));
    const lastingId = hasLastingNumbers(type) ? rootIdentity.inode : undefined;
    const birth = lastingId && btime?.seconds ? `${btime.seconds}.${btime.nanoseconds}` : undefined;
    return {
      directory: {
        rootIdentity,
        marks: { ino: String(ino), lastingId, birth },
        uid,
        gid,
        disk: { mountPoint, id },
        disksBelow,
      },
    };
  } finally {
    close(fd);
  }
}

export interface Watching {
  watches: PathWatches;
  /** Whether a chown of the directory matters. To watch for one is to hear of those of its files too. */
  awaitsOwner: boolean;
}

function resolveWatching(path: string, { watches, awaitsOwner }: Watching): Resolved {
  // A chmod on the way can shut out anybody but root.
  const onTheWay = isRoot() ? 0 : InotifyMask.attrib;
  return watches.follow(path, { onTheWay, atEnd: awaitsOwner ? InotifyMask.attrib : 0 });
}

/** `servedDisk` is where the disk was mounted that has been served so far. */
export function survey(path: string, servedDisk: string | undefined, watching?: Watching): Survey {
  const mountTable = readMountTable();
  const resolved = watching ? resolveWatching(path, watching) : resolveLinks(path);
  const { realPath } = resolved;
  const inFstab = expectedMountPoints(path, realPath, watching?.watches);
  const expected =
    servedDisk !== undefined && isWithin(realPath, servedDisk) ? [...inFstab, servedDisk] : inFstab;
  for (const missingDisk of expected.filter((mountPoint) => mountPoint !== '/')) {
    const top = mountTable.findLast(({ mountPoint }) => mountPoint === missingDisk);
    if (!top || top.type === 'autofs')
      return {
        ...resolved,
        found: { missingDisk, inFstab: inFstab.includes(missingDisk), automount: top !== undefined },
      };
  }
  let found;
  try {
    found = describeDirectory(realPath, mountTable);
  } catch (error) {
    found = { error: hasCode(error, 'ENOENT', 'ENOTDIR') ? 'no such directory' : (error as Error).message };
  }
  // If the disk was unmounted meanwhile, `found` describes the bare mount point, so survey again.
  const isSteady =
    mountsOnTheWay(readMountTable(), realPath).at(-1)?.id === mountsOnTheWay(mountTable, realPath).at(-1)?.id;
  return isSteady ? { ...resolved, found } : survey(path, servedDisk, watching);
}

/** Returns once systemd has mounted the disk, or has given up. */
export function askForDisk(mountPoint: string): void {
  try {
    close(openAt(At.workingDirectory, mountPoint, O_PATH | constants.O_DIRECTORY));
  } catch {
    // The next survey says that it is still missing.
  }
}
