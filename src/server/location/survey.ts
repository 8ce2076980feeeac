// Finds out what is at the export's path now. It may wait for a disk, so it runs on a thread of its own.
// Paths are bytes, held one to a character.
import { constants } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { At } from '../../platform/at-flags';
import { O_PATH, close, openAt, readLinkAt } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { type Mount, isWithin, readMountTable } from '../../platform/mount-table';
import { statAt } from '../../platform/stat';
import { FileType, isDirectory, typeOf } from '../../protocol/structs';
import { hasLastingNumbers, isRemoteType } from '../disk/file-systems';
import { readFstabMountPoints } from './fstab';
import { type RootIdentity, rootIdentityOf } from './root-identity';

const MAX_LINKS = 40;
const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;
const ANYONE = -1;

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

export interface Survey {
  /** With every symlink resolved, as far as the path exists. */
  realPath: string;
  /** Who owns those symlinks. */
  linkOwners: number[];
  /** Who can put another directory in its place by renaming. ANYONE stands for a group or for all. */
  renamers: number[];
  found:
    | { directory: Directory }
    /** Where a disk should be mounted and none is. With `automount`, opening the directory mounts it. */
    | { missingDisk: string; inFstab: boolean; automount: boolean }
    | { error: string };
}

function resolveLinks(path: string): Pick<Survey, 'realPath' | 'linkOwners' | 'renamers'> {
  const linkOwners: number[] = [];
  const renamers: number[] = [];
  const left = path.split('/');
  let realPath = '/';
  for (let name = left.shift(); name !== undefined; name = left.shift()) {
    const next = join(realPath, name);
    try {
      const { mode, uid } = statAt(At.workingDirectory, next, false);
      if (typeOf(mode) === FileType.symlink && linkOwners.push(uid) <= MAX_LINKS) {
        const link = readLinkAt(At.workingDirectory, next);
        left.unshift(...link.split('/'));
        if (link.startsWith('/')) realPath = '/';
        continue;
      }
      const isOpenToOthers = mode & WRITABLE_BY_OTHERS && !(mode & STICKY);
      if (left.some((rest) => rest !== '')) renamers.push(isOpenToOthers ? ANYONE : uid);
    } catch {
      // The rest of the path may appear when a disk is mounted.
      return { realPath: join(next, ...left).replace(/(?<=.)\/$/, ''), linkOwners, renamers };
    }
    realPath = next;
  }
  return { realPath, linkOwners, renamers };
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
function expectedMountPoints(path: string, realPath: string): string[] {
  const names = new Set(`${path}/${realPath}`.split('/'));
  return readFstabMountPoints()
    .filter((entry) => names.has(basename(entry)))
    .map((entry) =>
      isWithin(path, entry)
        ? resolveLinks(entry).realPath
        : join(resolveLinks(dirname(entry)).realPath, basename(entry)),
    )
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

/** `servedDisk` is where the disk was mounted that has been served so far. */
export function survey(path: string, servedDisk: string | undefined): Survey {
  const mountTable = readMountTable();
  const resolved = resolveLinks(path);
  const { realPath } = resolved;
  const inFstab = expectedMountPoints(path, realPath);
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
  return isSteady ? { ...resolved, found } : survey(path, servedDisk);
}

/** Returns once systemd has mounted the disk, or has given up. */
export function askForDisk(mountPoint: string): void {
  try {
    close(openAt(At.workingDirectory, mountPoint, O_PATH | constants.O_DIRECTORY));
  } catch {
    // The next survey says that it is still missing.
  }
}
