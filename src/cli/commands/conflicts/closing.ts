// Closes a note: through the client that has it, or else in its file.
import { RefusalNotes } from '../../../client/journal/refusal-notes';
import { RESOLVE_XATTR } from '../../../client/types';
import { Failure } from '../../../platform/failure';
import { hasCode, toBytes } from '../../../platform/libc';
import { getXattr } from '../../../platform/xattrs';
import type { OpenConflict } from '../../status/conflicts';
import { netfsMounts } from '../../status/mounts';

export const isMounted = ({ mountPoint }: OpenConflict): boolean =>
  netfsMounts().some((mount) => mount.mountPoint === mountPoint);

/** Returns false if no running client has the note. */
function tellClient(conflict: OpenConflict, step: 'start' | 'end'): boolean {
  const { client, mountPoint, note } = conflict;
  if (!isMounted(conflict)) {
    if (client) throw new Failure(`the client of ${mountPoint} is starting or ending: try again after that`);
    return false;
  }
  try {
    getXattr(toBytes(mountPoint), `${RESOLVE_XATTR}${step}.${note.id}`);
    return true;
  } catch (error) {
    if (hasCode(error, 'EPERM', 'EACCES')) throw new Failure(`run this as the owner of ${mountPoint}`);
    if (hasCode(error, 'ENODATA', 'ENOTCONN', 'ECONNABORTED')) return false;
    if (!hasCode(error, 'ENOTSUP', 'EOPNOTSUPP')) throw error;
    if (client) throw new Failure(`an older release runs ${mountPoint}: mount it again, and then try again`);
    return false;
  }
}

/** Lets changes to the conflict's path through again. */
export function startResolving(conflict: OpenConflict): void {
  tellClient(conflict, 'start');
}

/** A note that has a copy is closed by removing that, so its file need not be writable. */
export async function closeNote(conflict: OpenConflict): Promise<void> {
  const { stateDir, mountPoint, note } = conflict;
  if (tellClient(conflict, 'end') || note.keptAs !== null) return;
  await new RefusalNotes(stateDir, mountPoint, undefined).markResolved(note.id).catch((error: unknown) => {
    throw hasCode(error, 'EACCES') ? new Failure(`mount ${mountPoint} first, or run this with sudo`) : error;
  });
}
