// Keeps the servers' shared directory from clients, whose `rm -r` or `git clean` would remove it.
import { FsError } from '../../protocol/errors';

export const CLUSTER_DIRECTORY = '.netfs-cluster';

interface Server {
  isInCluster: boolean;
}

export const isHidden = ({ isInCluster }: Server, name: string): boolean =>
  isInCluster && name === CLUSTER_DIRECTORY;

/** At any depth, since a directory that is named by a handle may be the root. */
export function refuseHiddenNames({ isInCluster }: Server, paths: (string | undefined)[]): void {
  if (isInCluster && paths.some((path) => path?.split('/').includes(CLUSTER_DIRECTORY)))
    throw new FsError('EPERM');
}
