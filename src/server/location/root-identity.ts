// How a worker finds the exported directory again and again, without holding it open.
import { constants } from 'node:fs';
import { At } from '../../platform/at-flags';
import { O_PATH, close, mayAccess, openAt } from '../../platform/files';
import { generationAt, statAt } from '../../platform/stat';
import { identityKey } from '../../protocol/identity';

/** Tells the exported directory from another at the same path. */
export interface RootIdentity {
  device: number;
  /** Undefined on FUSE and network file systems, whose numbers may change while nothing holds a file. */
  inode: string | undefined;
}

/** A path, and the directory that it starts from. */
export interface RootPath {
  from: number;
  path: string;
}

export function rootIdentityOf(fd: number, hasLastingNumbers: boolean): RootIdentity {
  const { device, ino } = statAt(fd, '', false);
  return {
    device,
    inode: hasLastingNumbers ? identityKey({ ino, generation: generationAt(fd, '') }) : undefined,
  };
}

export function isAt(fd: number, { device, inode }: RootIdentity): boolean {
  const found = rootIdentityOf(fd, inode !== undefined);
  return found.device === device && found.inode === inode;
}

/**
 * The account need not be able to search the directories above the export. So they are opened before
 * `becomeAccount`, and the highest from which it gets through is kept. Throws EACCES if it cannot enter.
 */
export function findRootPath(realPath: string, becomeAccount: () => void): RootPath {
  const names = realPath.split('/').filter((name) => name !== '');
  const pathAt = (depth: number): string => `/${names.slice(0, depth).join('/')}`;
  const fds = [0, ...names.map((_, at) => at + 1)].map((depth) =>
    openAt(At.workingDirectory, pathAt(depth), O_PATH | constants.O_DIRECTORY),
  );
  becomeAccount();
  const depth = fds.findLastIndex((fd) => !mayAccess(fd, '', constants.X_OK)) + 1;
  const [from] = depth === 0 ? [At.workingDirectory] : fds.splice(depth, 1);
  fds.forEach(close);
  if (from === undefined) throw Object.assign(new Error(), { code: 'EACCES' });
  return { from, path: depth === 0 ? realPath : names.slice(depth).join('/') || '.' };
}
