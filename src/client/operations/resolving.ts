// The client's part of `netfs resolve`. The command moves the files itself, through the mount, so the client only
// clears the way and closes the note, which may be root's.
import { FsError } from '../../protocol/errors';
import type { Node } from '../cache/cache';
import type { Caller } from '../file-system';
import { RESOLVE_XATTR } from '../types';
import type { Context } from './context';
import { checkIsOwner } from './pinning';

const DONE = Buffer.from('done');

/** Undefined if this client has no such note. */
export async function resolveStep(
  context: Context,
  caller: Caller,
  node: Node,
  name: string,
): Promise<Buffer | undefined> {
  const { cache, changes, remote } = context;
  checkIsOwner(context, caller);
  const [step, id = ''] = name.slice(RESOLVE_XATTR.length).split('.');
  const { refusals } = changes;
  const { writeBack } = changes.gateway;
  const path = refusals?.pathOf(id);
  if (!refusals || path === undefined || node !== cache.root || (step !== 'start' && step !== 'end'))
    return undefined;
  if (step === 'end')
    await refusals.resolve(id).catch((error: unknown) => {
      throw new FsError((error as { code?: string }).code === 'ENOSPC' ? 'ENOSPC' : 'EIO');
    });
  // The command's own fsync must fail only for its own changes.
  else refusals.takeForFsync();
  writeBack?.refusalGuard.onResolving(path, remote.rootPath);
  if (refusals.unreported === 0 && writeBack?.hasReportedAll) writeBack.refusalGuard.onReported();
  return DONE;
}
