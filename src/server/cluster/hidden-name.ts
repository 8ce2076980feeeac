// Keeps the servers' shared directory from clients, whose `rm -r` or `git clean` would remove it.
import { FsError } from '../../protocol/errors';
import type { StepPlace } from '../../protocol/steps';
import type { Target } from '../../protocol/structs';

export const CLUSTER_DIRECTORY = '.netfs-cluster';

interface Naming {
  name?: string;
  newName?: string;
  steps?: { at: StepPlace; to: StepPlace | undefined }[];
}

export const isHidden = ({ isInCluster }: { isInCluster: boolean }, name: string): boolean =>
  isInCluster && name === CLUSTER_DIRECTORY;

const leadsThere = (path: string | undefined): boolean =>
  path?.split('/').includes(CLUSTER_DIRECTORY) === true;

/** At any depth, since a directory that is named by a handle may be the root. */
export function refuseHiddenName(targets: Target[], { name, newName, steps = [] }: Naming): void {
  const places = steps.flatMap(({ at, to }) => [at.path, at.name, to?.path, to?.name]);
  if ([...targets.map(({ path }) => path), name, newName, ...places].some(leadsThere))
    throw new FsError('EPERM');
}
