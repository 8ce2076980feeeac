import { execFileSync } from 'node:child_process';
import { constants, opendirSync } from 'node:fs';
import { stat, statfs } from 'node:fs/promises';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../../platform/failure';
import { hasCode, toBytes } from '../../platform/libc';
import { type Mount, isWithin, readMountTable } from '../../platform/mount-table';
import { realPathSoFar } from '../../platform/paths';
import { isAccessible } from './environment';

const ANSWER_WITHIN_MS = 2000;

export function netfsMountAt(path: string): Mount | undefined {
  const top = readMountTable().findLast(({ mountPoint }) => mountPoint === toBytes(path));
  return top?.type === 'fuse.netfs' ? top : undefined;
}

/** statfs always reaches the client, whereas attributes may come from the kernel's cache. */
const isDead = (path: string): Promise<boolean> =>
  Promise.race([
    statfs(path).then(
      () => false,
      (error: unknown) => hasCode(error, 'ENOTCONN', 'ECONNABORTED'),
    ),
    sleep(ANSWER_WITHIN_MS, false, { ref: false }),
  ]);

async function clearDeadMount(path: string): Promise<void> {
  const unmount = `run 'fusermount3 -u' on it`;
  if (!(await isDead(path)))
    throw new Failure(`${path} is already a NetFS mount: ${unmount}, or choose another directory`);
  try {
    execFileSync('fusermount3', ['-u', '-z', '--', path], { stdio: 'ignore', timeout: ANSWER_WITHIN_MS });
  } catch {
    throw new Failure(
      `${path} is a dead mount that cannot be cleared: ${unmount}, as the user who mounted it`,
    );
  }
}

/** `mountPoint` has no symlink in it. */
export function checkOutsideMount(
  mountPoint: string,
  key: 'cacheDir' | 'stateDir',
  path: string | undefined,
): void {
  if (path !== undefined && isWithin(realPathSoFar(path), mountPoint))
    throw new Failure(`${key} ${path} is inside the mount: choose a directory on a local disk`, 'usage');
}

/** Throws the errors of `fs`. */
export function holdsFiles(path: string): boolean {
  const directory = opendirSync(path);
  try {
    return directory.readSync() !== null;
  } finally {
    directory.closeSync();
  }
}

/** Returns the real path of a directory that is fit to mount on. */
export async function prepareMountPoint(given: string): Promise<string> {
  // A dead mount cannot be looked at, but its parent can.
  const path = realPathSoFar(resolve(given));
  if (netfsMountAt(path)) await clearDeadMount(path);
  const stats = await stat(path).catch((error: NodeJS.ErrnoException) => {
    if (hasCode(error, 'ENOENT', 'ENOTDIR'))
      throw new Failure(`the mount point ${given} does not exist: create it with mkdir`);
    throw new Failure(`cannot use the mount point ${given} (${error.code}): choose a directory of your own`);
  });
  if (!stats.isDirectory())
    throw new Failure(`the mount point ${given} is not a directory: choose one that is`);
  if (process.getuid?.() !== 0 && !isAccessible(path, constants.W_OK)) {
    throw new Failure(
      `only a user who may write to ${given} can mount there: choose a directory of your own, or use sudo`,
    );
  }
  return path;
}
