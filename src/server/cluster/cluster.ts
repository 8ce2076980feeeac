// This folder owns what a server does only as one of a cluster. The servers never talk to each other: they share
// a directory in the export, and the locks of the file system under it. This file opens that directory.
//
// The trade-off: there is nothing to configure and no second quorum, but every change first asks that file system
// whether its session is still the mount's latest, and is synced before it is answered.
import { constants } from 'node:fs';
import { Failure } from '../../platform/failure';
import { O_PATH, close, mkdirAt, openAt, unlessMissing } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import type { StateFiles } from '../disk-messages';
import type { Route } from '../location/landmark';
import { CLUSTER_DIRECTORY } from './hidden-name';
import { takeSeat } from './seat';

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
    return {
      receiptsFd: openDirectory(shared, 'receipts', mayCreate),
      ledgersFd: openDirectory(shared, 'ledgers', mayCreate),
      seat: takeSeat(openAt(shared, 'seats', O_RDWR | (mayCreate ? O_CREAT : 0), 0o600)),
    };
  } finally {
    close(shared);
  }
}

/** A read-only server makes nothing, and does without if it has to. */
export function openSharedState(route: Route, readWrite: boolean): StateFiles | undefined {
  const root = openAt(route.from, route.path, O_PATH);
  try {
    return readWrite ? openIn(root, true) : unlessMissing(() => openIn(root, false));
  } catch (error) {
    if (!readWrite && hasCode(error, 'EROFS', 'EACCES')) return undefined;
    const cure = hasCode(error, 'EACCES')
      ? "give the export and that directory to the server's user, who must be the same on every server"
      : 'check that this machine reaches the volume, and that it has room';
    const { code } = error as NodeJS.ErrnoException;
    throw new Failure(`cannot use ${CLUSTER_DIRECTORY} in the export (${code}): ${cure}`);
  } finally {
    close(root);
  }
}
