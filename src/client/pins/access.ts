// What the server's kernel would do about rights: its checks, each of which throws its error, and its changes to modes.
import type { ChangeOf } from '../../protocol/changes';
import { FsError } from '../../protocol/errors';
import { type Attr, AttrFlag, type Owner, SETGID, SETUID, isDirectory } from '../../protocol/structs';
import { modeEqualTo, modeOf, withMode } from '../acl';

const STICKY = 0o1000;
const PERMISSIONS = 0o777;
const GROUP_EXECUTE = 0o010;
export const SAME_OWNER = 2 ** 32 - 1;

const bytesOf = (acl: string): Buffer => Buffer.from(acl, 'latin1');

export const owns = (account: Owner, { uid }: Attr): boolean => account.uid === 0 || account.uid === uid;

/** `wanted` has `AttrFlag` bits. */
export function checkAccess({ flags }: Attr, wanted: number): void {
  if (wanted & ~flags) throw new FsError('EACCES');
}

export function checkMayRemove(dir: Attr, file: Attr, account: Owner): void {
  if (dir.mode & STICKY && !owns(account, dir) && !owns(account, file)) throw new FsError('EPERM');
}

/** The account's other groups are not known here, so an owner may choose any. The server then decides. */
export function checkMaySet(
  attr: Attr,
  { mode, uid, gid, atime, mtime }: ChangeOf<'setattr'>,
  account: Owner,
): void {
  const givesAway = uid !== undefined && uid !== SAME_OWNER && uid !== attr.uid;
  const needsOwner =
    mode !== undefined || gid !== undefined || atime.set === 'given' || mtime.set === 'given';
  if ((givesAway && account.uid !== 0) || (needsOwner && !owns(account, attr))) throw new FsError('EPERM');
  if (mtime.set === 'now' && !owns(account, attr)) checkAccess(attr, AttrFlag.write);
}

/** The mode after a chown, or after a write by anybody but root. */
export function withoutPrivileges(mode: number): number {
  return isDirectory(mode) ? mode : mode & ~(SETUID | (mode & GROUP_EXECUTE ? SETGID : 0));
}

/** The mode of a file that gets this ACL. */
export const modeWithAcl = (mode: number, acl: string): number =>
  (mode & ~PERMISSIONS) | modeOf(bytesOf(acl));

/** The ACL of a file that gets this mode. Empty if the mode says it all. */
export function aclWithMode(acl: string, mode: number): string {
  if (acl === '' || modeEqualTo(bytesOf(acl)) !== undefined) return '';
  return withMode(bytesOf(acl), mode).toString('latin1');
}

/** The mode of a new file in a directory with that default ACL, which takes the umask's place. */
export const inheritedMode = (wanted: number, defaultAcl: string): number =>
  wanted & (~PERMISSIONS | modeOf(bytesOf(defaultAcl)));
