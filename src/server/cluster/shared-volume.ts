// A file system that several servers export. They see each other only through its files and locks.
import { randomBytes } from 'node:crypto';
import { fdatasyncSync } from 'node:fs';
import { forgetCachedPages, mknodAt, removeAt } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { statAt } from '../../platform/stat';
import { FsError } from '../../protocol/errors';
import { FileType } from '../../protocol/structs';
import type { StateFiles } from '../disk/settings';
import { OWN_DISK, type Volume } from '../disk/volume';
import { JobAborted } from '../disk/job-aborted';
import { type LivenessLock, checkLivenessLock, renewLivenessLock } from './liveness-lock';

/** The servers' own directory in the export. A client's `rm -r` or `git clean` would remove it. */
export const CLUSTER_DIRECTORY = '.netfs-cluster';

function exists(dir: number): boolean {
  try {
    return statAt(dir, '').nlink > 0;
  } catch {
    return false;
  }
}

class SharedVolume implements Volume {
  readonly isShared = true;
  readonly promptMs = 1000;
  readonly publish = fdatasyncSync;
  readonly refresh = forgetCachedPages;

  constructor(
    private readonly livenessLock: LivenessLock | undefined,
    private readonly ledgersFd: number | undefined,
  ) {}

  hides(name: string): boolean {
    return name === CLUSTER_DIRECTORY;
  }

  /** Refuses the name at any depth, since a directory that is named by a handle may be the root. */
  checkPath(path: string): void {
    if (path.split('/').includes(CLUSTER_DIRECTORY)) throw new FsError('EPERM');
  }

  checkLocks(): void {
    if (this.livenessLock) checkLivenessLock(this.livenessLock);
  }

  confirm(mayRenewLocks = false): void {
    const { livenessLock, ledgersFd } = this;
    if (!livenessLock || ledgersFd === undefined) return;
    checkLivenessLock(livenessLock);
    // The ledgers' directory is gone. Later servers would make a new one, whose claims would not fence this worker.
    if (!exists(ledgersFd)) throw new JobAborted('locks lost');
    if (mayRenewLocks) renewLivenessLock(livenessLock);
  }

  /**
   * One copy of the volume may lack the dead server's change. GlusterFS does not know that, and would later bring
   * an old name back. It does note which copies miss the next change in the directory, and then heals all its names.
   */
  heal(dir: number): void {
    const name = `.netfs-heal-${randomBytes(8).toString('hex')}`;
    try {
      mknodAt(dir, name, FileType.regular | 0o600, 0);
      removeAt(dir, name, false);
    } catch (error) {
      // Removals must work on a full volume, and somebody else's removal serves as well as ours.
      if (hasCode(error, 'ENOSPC', 'EDQUOT', 'ENOENT')) return;
      // Any other error would tell the program that nothing has changed.
      throw new FsError('EIO');
    }
  }

  /** No watch sees changes made through another server, so the lock's taker must distrust its cache. */
  onLockTaken(taker: { tellOfMissedChanges(): void }): void {
    taker.tellOfMissedChanges();
  }
}

export const volumeOf = ({ cluster, mountLedgersFd }: StateFiles): Volume =>
  cluster ? new SharedVolume(cluster.livenessLock, mountLedgersFd) : OWN_DISK;
