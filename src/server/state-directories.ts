// Where a lone server's workers keep what must outlast them. Each account has its own directories.
import { closeSync, constants, fchownSync, fstatSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { defaultStateDirectory } from '../config/locations';
import type { Account } from '../platform/accounts';
import type { StateFiles } from './disk/settings';

const { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = constants;

function openDirectory(name: string, account: Account | undefined): number | undefined {
  const uid = account?.uid ?? process.geteuid?.();
  const path = join(defaultStateDirectory(), `${name}-${uid}`);
  let fd;
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 });
    fd = openSync(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
    if (account && fstatSync(fd).uid === 0) fchownSync(fd, account.uid, account.gid);
    if (fstatSync(fd).uid === uid) return fd;
  } catch {
    // Clients then do without that feature, and their status says so.
  }
  if (fd !== undefined) closeSync(fd);
  return undefined;
}

/** Call this before the worker becomes `account`. */
export const openOwnState = (account: Account | undefined): StateFiles => ({
  journalLedgersFd: openDirectory('receipts', account),
  mountLedgersFd: openDirectory('ledgers', account),
  disksFd: openDirectory('disks', account),
});
