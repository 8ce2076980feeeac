// The checks of rights that the server's kernel would make. Each throws its error.
import type { ChangeOf } from '../../protocol/changes';
import { FsError } from '../../protocol/errors';
import { type Attr, AttrFlag, type Owner } from '../../protocol/structs';

const STICKY = 0o1000;
const SAME_OWNER = 2 ** 32 - 1;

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
