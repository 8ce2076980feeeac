// Opening a file for its data, given an O_PATH descriptor or any other.
import { chmodSync, constants } from 'node:fs';
import { pathOf, reopen } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { statAt } from '../../platform/stat';
import { FsError } from '../../protocol/errors';
import { FileType, OpenFlag, typeOf } from '../../protocol/structs';

export interface Opened {
  fd: number;
  /** It has O_APPEND, which `chattr +a` demands. */
  appendOnly: boolean;
}

export function systemFlags(flags: number): number {
  const writing = flags & OpenFlag.read ? constants.O_RDWR : constants.O_WRONLY;
  return (
    (flags & OpenFlag.write ? writing : constants.O_RDONLY) |
    (flags & OpenFlag.truncate ? constants.O_TRUNC : 0)
  );
}

/** Reopens with O_NOATIME if that is allowed, which it is only for the file's owner. */
export function reopenQuietly(found: number, how: number): number {
  try {
    return reopen(found, how | constants.O_NOATIME);
  } catch (error) {
    if (!hasCode(error, 'EPERM')) throw error;
    return reopen(found, how);
  }
}

function openAsAsked(found: number, flags: number): Opened {
  const open = flags & OpenFlag.noAccessTime ? reopenQuietly : reopen;
  try {
    return { fd: open(found, systemFlags(flags)), appendOnly: false };
  } catch (error) {
    // O_APPEND is used only where `chattr +a` demands it, since the client's program may yet clear the flag.
    if (!(flags & OpenFlag.append) || !hasCode(error, 'EPERM')) throw error;
    return { fd: open(found, systemFlags(flags) | constants.O_APPEND), appendOnly: true };
  }
}

/**
 * Opens the file behind `found` if it is a regular one, so that no FIFO blocks and no device is reached.
 * EAGAIN means that a lease is being broken.
 */
export function openRegular(found: number, flags: number, { mode, uid } = statAt(found, '', false)): Opened {
  if (typeOf(mode) === FileType.directory) throw new FsError('EISDIR');
  if (typeOf(mode) !== FileType.regular)
    throw new FsError(typeOf(mode) === FileType.symlink ? 'ELOOP' : 'ENXIO');
  try {
    return openAsAsked(found, flags);
  } catch (error) {
    const mayChangeMode = flags & OpenFlag.reopen && flags & OpenFlag.write && uid === process.geteuid?.();
    if (!mayChangeMode || !hasCode(error, 'EACCES')) throw error;
  }
  // A file created as 0444 is writable through its first descriptor, and must stay so after a restart.
  chmodSync(pathOf(found), mode | 0o600);
  try {
    return openAsAsked(found, flags);
  } finally {
    chmodSync(pathOf(found), mode);
  }
}
