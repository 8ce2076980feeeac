// A change by an unprivileged user clears setuid and setgid. A root server would leave them, and the
// kernel clears them for FUSE only in some cases, so the rest is done here.
import { mayKeepSetgid } from '../../platform/threads';
import { SETGID, SETUID, isDirectory } from '../../protocol/structs';
import { NO_CHANGES } from '../cache/attributes';
import type { Node } from '../cache/node';
import type { FileSystem } from '../file-system';
import type { OpenFile } from '../files/open-file';
import type { KernelRequest } from './request';

const GROUP_EXECUTE = 0o010;

const mayLosePrivilegeBits = (fs: FileSystem, request: KernelRequest, node: Node): boolean =>
  (node.attr.mode & (SETUID | SETGID)) !== 0 && fs.ids.serverIsRoot && request.uid !== 0;

/** Setgid goes whenever the caller is outside the file's group. */
async function setgidOfOutsider(
  fs: FileSystem,
  { gid, pid }: KernelRequest,
  { attr }: Node,
): Promise<number> {
  const group = fs.ids.groups.toClient(attr.gid);
  return attr.mode & SETGID && gid !== group && !(await mayKeepSetgid(pid, group)) ? SETGID : 0;
}

/** These return whether the mode has changed, which the kernel may then have to be told. */
async function clear(fs: FileSystem, node: Node, bits: number, file?: OpenFile): Promise<boolean> {
  if ((node.attr.mode & bits) === 0) return false;
  await fs.attributes.change(node, { ...NO_CHANGES, mode: node.attr.mode & 0o7777 & ~bits }, file);
  return true;
}

/** After a write, a truncation or a chown. */
export async function dropPrivilegeBits(
  fs: FileSystem,
  request: KernelRequest,
  node: Node,
  file?: OpenFile,
): Promise<boolean> {
  if (!mayLosePrivilegeBits(fs, request, node) || isDirectory(node.attr.mode)) return false;
  const setgid = node.attr.mode & GROUP_EXECUTE ? SETGID : await setgidOfOutsider(fs, request, node);
  return clear(fs, node, SETUID | setgid, file);
}

/** After a new ACL, which counts as a chmod. */
export async function dropSetgidOfOutsider(
  fs: FileSystem,
  request: KernelRequest,
  node: Node,
): Promise<boolean> {
  return (
    mayLosePrivilegeBits(fs, request, node) && clear(fs, node, await setgidOfOutsider(fs, request, node))
  );
}
