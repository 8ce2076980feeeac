// The changes that take a name from a file: unlink, rmdir and rename.
import { removeAt, renameAt } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { type ChangeOf, NO_FILE, type Occupant } from '../../protocol/changes';
import { FsError } from '../../protocol/errors';
import { type Identity, hasSameIdentity } from '../../protocol/identity';
import { RenameFlag } from '../../protocol/structs';
import type { Action, Actions, Tools } from './action';
import type { File } from './batch-files';

const identityOnly = ({ ino, generation }: Identity = NO_FILE) => ({ ...NO_FILE, ino, generation });

const is = (file: File | undefined, wanted: Identity): boolean =>
  file !== undefined && hasSameIdentity(file, wanted);

/** Throws if the name leads to a file that the client has not seen, or has not seen as it is now. */
function checkOccupant({ files }: Tools, file: File | undefined, expected: Occupant | undefined): void {
  if (!file || !expected) return;
  if (expected.ino === 0n) throw new FsError('EEXIST');
  if (!hasSameIdentity(file, expected) || !files.isUnchanged(file, expected)) throw new FsError('ESTALE');
}

function remove(tools: Tools, { kind, at }: ChangeOf<'unlink' | 'rmdir'>): Action {
  const { files, descriptions } = tools;
  const dir = files.directory(at);
  let file = files.find(dir, at.name);
  return {
    check: () => checkOccupant(tools, file, at.expects),
    found: () => identityOnly(file),
    perform() {
      // If the file that the client expected is already gone, the removal counts as done.
      if (file || !at.expects) removeAt(dir.fd, at.name, kind === 'rmdir');
    },
    progress: (begun) => (begun.file.ino === 0n || is(file, begun.file) ? 'untouched' : 'done'),
    recall() {
      file = undefined;
    },
    finish: () => ({
      dir: descriptions.directory(dir),
      file: file && descriptions.removed(file),
      left: at.expects ?? identityOnly(file),
    }),
  };
}

function rename(tools: Tools, { at, to, flags }: ChangeOf<'rename'>): Action {
  if (flags & ~(RenameFlag.noReplace | RenameFlag.exchange)) throw new FsError('EINVAL');
  const { files, descriptions } = tools;
  const [dir, newDir] = [files.directory(at), files.directory(to)];
  const exchanges = (flags & RenameFlag.exchange) !== 0;
  let [moved, displaced] = [files.find(dir, at.name), files.find(newDir, to.name)];
  const renameWith = (how: number): void => renameAt(dir.fd, at.name, newDir.fd, to.name, how);
  return {
    check() {
      if (!moved) throw new FsError(at.expects ? 'ESTALE' : 'ENOENT');
      checkOccupant(tools, moved, at.expects);
      checkOccupant(tools, displaced, to.expects);
    },
    found: () => identityOnly(moved),
    perform() {
      const mustStayFree = to.expects !== undefined && !displaced && flags === 0;
      try {
        renameWith(mustStayFree ? RenameFlag.noReplace : flags);
      } catch (error) {
        // The file system lacks RENAME_NOREPLACE. The name was free a moment ago, so a plain rename must do.
        if (!mustStayFree || !hasCode(error, 'EINVAL')) throw error;
        renameWith(0);
      }
    },
    progress({ file }) {
      const [isAtSource, hasArrived] = [file.ino === 0n || is(moved, file), is(displaced, file)];
      // A cluster's volume may heal an interrupted rename by keeping both names. A retry would then do nothing.
      if (isAtSource === hasArrived) return 'unknown';
      return hasArrived ? 'done' : 'untouched';
    },
    recall({ file }) {
      const staysAtSource = exchanges || is(moved, file);
      [moved, displaced] = [is(displaced, file) ? displaced : undefined, staysAtSource ? moved : undefined];
    },
    finish() {
      const directories = { dir: descriptions.directory(dir), newDir: descriptions.directory(newDir) };
      if (!moved) return directories;
      const isKept = exchanges || displaced === moved;
      return {
        displaced:
          displaced &&
          (isKept ? descriptions.named(displaced, dir, at.name) : descriptions.removed(displaced)),
        file: descriptions.named(moved, newDir, to.name),
        left: files.left(moved, files.isUnchanged(moved, at.expects)),
        ...directories,
      };
    },
  };
}

export const removing: Actions<'unlink' | 'rmdir' | 'rename'> = { unlink: remove, rmdir: remove, rename };
