// A change by an unprivileged user clears setuid and setgid. A root server would leave them, and the
// kernel clears them for FUSE only in some cases, so the rest is done here.
import { type Soon, after } from '../../platform/soon';
import { mayKeepSetgid } from '../../platform/threads';
import { SETGID, SETUID, isDirectory } from '../../protocol/structs';
import type { Node } from '../cache/cache';
import { NO_CHANGES } from '../changes/changes';
import type { Caller } from '../file-system';
import type { OpenFile } from '../remote/open-file';
import type { Context } from './context';
import { makeKernelAskAgain } from './kernel-sync';

const GROUP_EXECUTE = 0o010;

const mayLosePrivilegeBits = ({ ids }: Context, caller: Caller, node: Node): boolean =>
  (node.attr.mode & (SETUID | SETGID)) !== 0 && ids.serverIsRoot && caller.uid !== 0;

/** Setgid goes whenever the caller is outside the file's group. */
async function setgidOfOutsider({ ids }: Context, { gid, pid }: Caller, { attr }: Node): Promise<number> {
  const group = ids.groups.toClient(attr.gid);
  return attr.mode & SETGID && gid !== group && !(await mayKeepSetgid(pid, group)) ? SETGID : 0;
}

/** A true result, here and below, means that the mode has changed, which the kernel may have to be told. */
async function clear({ changes }: Context, node: Node, bits: number, file?: OpenFile): Promise<boolean> {
  if ((node.attr.mode & bits) === 0) return false;
  await changes.attributes.set(node, { ...NO_CHANGES, mode: node.attr.mode & 0o7777 & ~bits }, file);
  return true;
}

/** After a write, a truncation or a chown. */
export function dropPrivilegeBits(
  context: Context,
  caller: Caller,
  node: Node,
  file?: OpenFile,
): Soon<boolean> {
  if (!mayLosePrivilegeBits(context, caller, node) || isDirectory(node.attr.mode)) return false;
  const setgid = node.attr.mode & GROUP_EXECUTE ? SETGID : setgidOfOutsider(context, caller, node);
  return after(setgid, (bit) => clear(context, node, SETUID | bit, file));
}

/** As `dropPrivilegeBits`, for a call whose reply does not show the kernel the new mode. */
export const dropPrivilegeBitsAndTellKernel = (
  context: Context,
  caller: Caller,
  file: OpenFile,
): Soon<void> =>
  after(dropPrivilegeBits(context, caller, file.node, file), (hasChanged) =>
    hasChanged ? makeKernelAskAgain(context, file.node) : undefined,
  );

/** After a new ACL, which counts as a chmod. */
export async function dropSetgidOfOutsider(context: Context, caller: Caller, node: Node): Promise<boolean> {
  if (!mayLosePrivilegeBits(context, caller, node)) return false;
  return clear(context, node, await setgidOfOutsider(context, caller, node));
}
