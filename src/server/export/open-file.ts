import { chmodSync, constants } from 'node:fs';
import { pathOf, reopen } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { statAt } from '../../platform/stat';
import { FsError } from '../../protocol/errors';
import { FileType, OpenFlag, typeOf } from '../../protocol/structs';

export function systemFlags(flags: number): number {
  const writing = flags & OpenFlag.read ? constants.O_RDWR : constants.O_WRONLY;
  return (
    (flags & OpenFlag.write ? writing : constants.O_RDONLY) |
    (flags & OpenFlag.truncate ? constants.O_TRUNC : 0)
  );
}

/** Opens the file behind `found` if it is a regular one, so that no FIFO blocks and no device is reached. */
export function openRegular(found: number, flags: number): number {
  const { mode, uid } = statAt(found, '', false);
  if (typeOf(mode) === FileType.directory) throw new FsError('EISDIR');
  if (typeOf(mode) !== FileType.regular)
    throw new FsError(typeOf(mode) === FileType.symlink ? 'ELOOP' : 'ENXIO');
  try {
    return reopen(found, systemFlags(flags));
  } catch (error) {
    const mayChangeMode = flags & OpenFlag.reopen && flags & OpenFlag.write && uid === process.geteuid?.();
    if (!mayChangeMode || !hasCode(error, 'EACCES')) throw error;
  }
  // A file created as 0444 is writable through its first descriptor, and must stay so after a restart.
  chmodSync(pathOf(found), mode | 0o600);
  try {
    return reopen(found, systemFlags(flags));
  } finally {
    chmodSync(pathOf(found), mode);
  }
}
