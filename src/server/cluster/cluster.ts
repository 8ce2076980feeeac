// This folder owns what a server does only as one of a cluster. The servers never talk to each other: they share
// a directory in the export, and the locks of the file system under it. This file opens that directory.
//
// The trade-off: there is nothing to configure and no second quorum, but every change first asks that file system
// whether its session is still the mount's latest, and is synced before it is answered.
import { constants } from 'node:fs';
import { syncDirectory } from '../../platform/durable';
import { Failure } from '../../platform/failure';
import { O_PATH, close, mkdirAt, openAt, pathOf, unlessMissing } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import type { StateFiles } from '../disk/settings';
import type { RootPath } from '../location/root-identity';
import { takeLivenessLock } from './liveness-lock';
import { CLUSTER_DIRECTORY } from './shared-volume';

const { O_CREAT, O_DIRECTORY, O_RDWR } = constants;

function openDirectory(parent: number, name: string, mayCreate: boolean): number {
  try {
    if (mayCreate) mkdirAt(parent, name, 0o700);
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error;
  }
  return openAt(parent, name, O_PATH | O_DIRECTORY);
}

function openIn(root: number, mayCreate: boolean): StateFiles {
  const shared = openDirectory(root, CLUSTER_DIRECTORY, mayCreate);
  try {
    const state = {
      journalLedgersFd: openDirectory(shared, 'receipts', mayCreate),
      mountLedgersFd: openDirectory(shared, 'ledgers', mayCreate),
      cluster: {
        livenessLock: takeLivenessLock(openAt(shared, 'seats', O_RDWR | (mayCreate ? O_CREAT : 0), 0o600)),
      },
    };
    // Sync even if the directories existed: the server that made them may have died before syncing.
    if (mayCreate) for (const directory of [shared, root]) syncDirectory(pathOf(directory));
    return state;
  } finally {
    close(shared);
  }
}

function cureFor(error: unknown): string {
  if (hasCode(error, 'EACCES'))
    return "give the export and that directory to the server's user, who must be the same on every server";
  // Making it anew here would leave the servers that still have the old one open unfenced.
  if (hasCode(error, 'ENOTDIR', 'EISDIR', 'ELOOP'))
    return 'it is damaged, so stop every server of the cluster, move it out of the export, and start them again';
  return 'check that this machine reaches the volume, and that it has room';
}

/** A read-only server creates nothing, and runs without the shared directory if it cannot open it. */
export function openSharedState(rootPath: RootPath, readWrite: boolean): StateFiles {
  const without = { cluster: { livenessLock: undefined } };
  const root = openAt(rootPath.from, rootPath.path, O_PATH);
  try {
    return readWrite ? openIn(root, true) : (unlessMissing(() => openIn(root, false)) ?? without);
  } catch (error) {
    if (!readWrite && hasCode(error, 'EROFS', 'EACCES')) return without;
    const { code } = error as NodeJS.ErrnoException;
    throw new Failure(`cannot use ${CLUSTER_DIRECTORY} in the export (${code}): ${cureFor(error)}`);
  } finally {
    close(root);
  }
}
