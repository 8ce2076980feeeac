// A node that dies in the middle of a change may leave one copy of the volume without it. GlusterFS does not know
// that, and would later bring an old name back. It does note the copies that miss the next change in that directory,
// and heals all its names there. So we make such a change.
import { randomBytes } from 'node:crypto';
import { mknodAt, removeAt } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { FileType } from '../../protocol/structs';

export function markForHealing(dir: number): void {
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
