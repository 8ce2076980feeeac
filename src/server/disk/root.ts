// Confinement. Every path is resolved beneath the root's descriptor, following no symlink, and all
// later work uses the descriptor that came of it, so nothing can be swapped between check and use.
import { O_PATH, close, openAt, openBeneath } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { isValidName } from '../../protocol/structs';
import { type RootIdentity, type RootPath, isAt } from '../location/root-identity';
import { JobAborted } from './job-aborted';

/** PATH_MAX, less the final NUL. */
const BYTES_PER_CALL = 4095;
/** Finds what `checkedName` would refuse, without taking a deep path apart. */
const SUSPECT_NAME = new RegExp(`(?:^|/)(?:\\.{0,2}(?:/|$)|[^/]{${LIMITS.nameBytes + 1}})|\\0`);

export function checkedName(name: string): string {
  if (!isValidName(name)) throw new FsError('EINVAL');
  if (name.length > LIMITS.nameBytes) throw new FsError('ENAMETOOLONG');
  return name;
}

export class Root {
  private hasOpenat2: boolean | undefined;

  constructor(
    private readonly rootPath: RootPath,
    private readonly rootIdentity: RootIdentity,
  ) {}

  /** Each job opens the root anew, so that no write lands in a covered directory and an idle disk is not busy. */
  open(): number {
    let fd;
    try {
      fd = openAt(this.rootPath.from, this.rootPath.path, O_PATH);
    } catch (error) {
      throw hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP') ? new JobAborted('gone') : error;
    }
    let isThere = false;
    try {
      isThere = isAt(fd, this.rootIdentity);
    } finally {
      if (!isThere) close(fd);
    }
    if (!isThere) throw new JobAborted('gone');
    return fd;
  }

  /** An O_PATH descriptor, which cannot block or reach a device. The path is not empty. */
  openBelow(rootFd: number, path: string): number {
    if (path.length > LIMITS.pathBytes) throw new FsError('ENAMETOOLONG');
    if (SUSPECT_NAME.test(path)) path.split('/').forEach(checkedName);
    const hasOpenat2 = (this.hasOpenat2 ??= tryOpenat2(rootFd));
    let current = rootFd;
    for (const part of hasOpenat2 ? longestParts(path) : path.split('/')) {
      const dir = current;
      try {
        current = hasOpenat2 ? openBeneath(dir, part) : openAt(dir, part, O_PATH);
      } finally {
        if (dir !== rootFd) close(dir);
      }
    }
    return current;
  }
}

/** Cuts the path, between names, into the fewest parts that the kernel takes. */
function longestParts(path: string): string[] {
  const parts: string[] = [];
  let rest = path;
  while (rest.length > BYTES_PER_CALL) {
    const end = rest.lastIndexOf('/', BYTES_PER_CALL);
    parts.push(rest.slice(0, end));
    rest = rest.slice(end + 1);
  }
  return [...parts, rest];
}

function tryOpenat2(dir: number): boolean {
  try {
    close(openBeneath(dir, '.'));
    return true;
  } catch (error) {
    if (!hasCode(error, 'ENOSYS', 'EPERM')) throw error;
    return false;
  }
}
