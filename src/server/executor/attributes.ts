// The changes to a file's attributes, extended ones included.
import { ftruncateSync } from 'node:fs';
import { pathOf, truncate } from '../../platform/files';
import { removeXattr, setXattr } from '../../platform/xattrs';
import type { ChangeOf } from '../../protocol/changes';
import { sameTime } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { OpenFlag, isRegular } from '../../protocol/structs';
import { openRegular } from '../disk/open-file';
import { offeredXattr } from '../disk/xattrs';
import type { Action, Actions, Tools } from './action';
import type { File } from './batch-files';
import { changeStatus } from './status';

/** Returns a function that sets the size. Lease and permission errors are thrown here, before any change. */
function resizer({ scope, files }: Tools, file: File, { size, file: ref }: ChangeOf<'setattr'>): () => void {
  if (size === undefined) return () => undefined;
  if (size === Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
  // A client that expects a version has checked its program's rights itself.
  if ((file.access ?? 0) & OpenFlag.write || ref.expects) {
    const fd = files.toWrite(file, true);
    return () => ftruncateSync(fd, size);
  }
  // truncate(2) would block this thread while a lease is broken. A trial open fails with EAGAIN instead.
  if (isRegular(scope.identify(file.fd).mode)) scope.own(openRegular(file.fd, OpenFlag.write).fd);
  return () => truncate(file.fd, size);
}

function setattr(tools: Tools, change: ChangeOf<'setattr'>): Action {
  const { files, descriptions } = tools;
  const { size, mtime } = change;
  const file = files.get(change.file);
  const resize = resizer(tools, file, change);
  let isAsExpected = true;
  return {
    check() {
      isAsExpected = files.isUnchanged(file, change.file.expects);
      if (!isAsExpected && (size !== undefined || mtime.set !== 'keep')) throw new FsError('ESTALE');
    },
    perform: () => changeStatus(file.fd, change, resize),
    progress() {
      const now = files.versionOf(file);
      const hasResult =
        size === undefined ? mtime.set === 'given' && sameTime(now.mtime, mtime.time) : now.size === size;
      return hasResult ? 'partly done' : 'untouched';
    },
    finish: () => ({ file: descriptions.changed(file), left: files.left(file, isAsExpected) }),
  };
}

function changeXattr(
  { scope, files, descriptions }: Tools,
  change: ChangeOf<'setXattr' | 'removeXattr'>,
): Action {
  const file = files.get(change.file);
  const [path, name] = [pathOf(file.fd), offeredXattr(scope, change.name)];
  return {
    perform: () =>
      change.kind === 'setXattr' ? setXattr(path, name, change.data, change.flags) : removeXattr(path, name),
    progress: () => 'unknown',
    finish: () => ({
      file: descriptions.changed(file),
      left: files.left(file, files.isUnchanged(file, change.file.expects)),
    }),
  };
}

export const attributes: Actions<'setattr' | 'setXattr' | 'removeXattr'> = {
  setattr,
  setXattr: changeXattr,
  removeXattr: changeXattr,
};
