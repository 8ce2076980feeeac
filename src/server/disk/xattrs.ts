// Reading extended attributes, and which of them a client may use.
import { pathOf } from '../../platform/files';
import { getXattr, listXattrs } from '../../platform/xattrs';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { XATTR_PREFIX, isAclName } from '../../protocol/structs';
import type { Handlers, Scope } from './scope';

/** Other namespaces hold capabilities and security labels, which are not a client's to set. */
const isOffered = ({ features }: Scope, name: string): boolean =>
  name.startsWith(XATTR_PREFIX) || (isAclName(name) && (features & Feature.acls) !== 0);

export function offeredXattr(scope: Scope, name: string): string {
  if (name.includes('\0')) throw new FsError('EINVAL');
  if (!isOffered(scope, name)) throw new FsError('ENOTSUP');
  return name;
}

export const xattrs: Handlers<'getXattr' | 'listXattrs'> = {
  getXattr(scope, { target, name }) {
    const path = pathOf(scope.resolve(target));
    return () => ({ value: getXattr(path, offeredXattr(scope, name)) });
  },

  listXattrs(scope, { target }) {
    const path = pathOf(scope.resolve(target));
    return () => ({ names: listXattrs(path).filter((name) => isOffered(scope, name)) });
  },
};
