// What a worker gives its disk threads at their start.
import type { LivenessLock } from '../cluster/liveness-lock';
import type { RootIdentity, RootPath } from '../location/root-identity';

/** The directories for what outlasts a worker. Where one is missing, clients do without its feature. */
export interface StateFiles {
  journalLedgersFd?: number | undefined;
  mountLedgersFd?: number | undefined;
  /** For the numbers of the disks below the export. */
  disksFd?: number | undefined;
  /** Set in a cluster. A read-only server may have no liveness lock. */
  cluster?: { livenessLock: LivenessLock | undefined };
}

export interface DiskSettings extends StateFiles {
  rootPath: RootPath;
  rootIdentity: RootIdentity;
  inotifyFd: number | undefined;
}
