// Where a worker keeps the receipts of write-back, which must outlast it. Each account has its own directory.
import { closeSync, constants, fchownSync, fstatSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { defaultStateDirectory } from '../config/locations';
import type { Account } from '../platform/accounts';

const { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = constants;

/** Call it before the worker becomes `account`. Undefined if there is no such place. */
export function openReceiptsDirectory(account: Account | undefined): number | undefined {
  const uid = account?.uid ?? process.geteuid?.();
  const path = join(defaultStateDirectory(), `receipts-${uid}`);
  let fd;
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 });
    fd = openSync(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
    if (account && fstatSync(fd).uid === 0) fchownSync(fd, account.uid, account.gid);
    if (fstatSync(fd).uid === uid) return fd;
  } catch {
    // Clients then do without write-back, and their status says so.
  }
  if (fd !== undefined) closeSync(fd);
  return undefined;
}
