// Making, moving and removing names.
import { close as closeInBackground, constants } from 'node:fs';
import { creatingAs, isRoot } from '../../platform/credentials';
import {
  O_PATH,
  O_TMPFILE,
  linkAt,
  mkdirAt,
  mknodAt,
  openAt,
  readDirectory,
  removeAt,
  renameAt,
  reopen,
  symlinkAt,
  unlessMissing,
} from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import type { Reply, Request } from '../../protocol/operations';
import { type Attr, OpenFlag, type Owner, RenameFlag, type Target, isRegular } from '../../protocol/structs';
import { openRegular, systemFlags } from '../export/open-file';
import { checkedName, childPath } from '../export/root';
import type { Handlers, Scope, WatchedDirectory } from '../session/scope';

const SLOW_TO_FREE_BYTES = 16 * 1024 * 1024;

type Named = Reply<'mknod'>;

/** Only a root server can give a file away; any other owns what it makes. */
const asOwner = <T>(owner: Owner | undefined, create: () => T): T =>
  owner && (owner.uid !== 0 || owner.gid !== process.getegid?.()) && isRoot()
    ? creatingAs(owner.uid, owner.gid, create)
    : create();

const named = (scope: Scope, dir: WatchedDirectory, attr: Attr): Named => ({
  ttl: dir.ttl,
  dirAttr: scope.describe(dir.fd, dir.ttl),
  attr,
});

function make(
  scope: Scope,
  request: Request<'unlink'> & { owner?: Owner },
  create: (dir: number) => void,
): Named {
  const name = checkedName(request.name);
  const dir = scope.directory(request.dir);
  asOwner(request.owner, () => create(dir.fd));
  return named(scope, dir, scope.observe(dir, name));
}

/** The last close frees a removed file's blocks, which for a large one is left to another thread. */
function describeRemoved(scope: Scope, fd: number): Attr {
  const attr = scope.describe(fd);
  if (attr.size >= SLOW_TO_FREE_BYTES) {
    const last = reopen(fd, O_PATH);
    setImmediate(() => closeInBackground(last, () => undefined));
  }
  return attr;
}

function remove(scope: Scope, request: Request<'unlink'>, directory: boolean): Named {
  const dir = scope.directory(request.dir);
  const removed = scope.child(dir, request.name);
  const before = scope.describe(removed);
  removeAt(dir.fd, request.name, directory);
  try {
    return named(scope, dir, describeRemoved(scope, removed));
  } catch {
    // Some network file systems cannot describe a removed file, but the removal stands.
    return named(scope, dir, { ...before, nlink: 0 });
  }
}

/** Checked once the new directory is watched, since somebody may have been quicker than the watch. */
function isEmpty(scope: Scope, dir: Target): boolean {
  try {
    const fd = scope.own(reopen(scope.resolve(dir), constants.O_RDONLY | constants.O_DIRECTORY));
    return (
      readDirectory(fd).every(({ name }) => name === '.' || name === '..') && readDirectory(fd).length === 0
    );
  } catch {
    return false;
  }
}

function createOrOpen(
  scope: Scope,
  dir: WatchedDirectory,
  { name, flags, mode, owner }: Request<'create'>,
): number {
  checkedName(name);
  for (let attemptsLeft = 3; ; attemptsLeft--) {
    try {
      return asOwner(owner, () =>
        openAt(dir.fd, name, systemFlags(flags) | constants.O_CREAT | constants.O_EXCL, mode),
      );
    } catch (error) {
      if (flags & OpenFlag.exclusive || attemptsLeft === 0 || !hasCode(error, 'EEXIST')) throw error;
    }
    const existing = unlessMissing(() => scope.child(dir, name));
    if (existing === undefined) continue;
    if (!isRegular(scope.exported.attributes.identify(existing).mode)) throw new FsError('EEXIST');
    return openRegular(existing, flags);
  }
}

export const naming: Handlers<
  'create' | 'mkdir' | 'mknod' | 'symlink' | 'link' | 'unlink' | 'rmdir' | 'rename'
> = {
  create(scope, request) {
    const { name, handle, flags, mode, owner } = request;
    scope.session.handles.checkFree(handle);
    const dir = scope.directory(request.dir);
    const fd =
      flags & OpenFlag.unnamed
        ? asOwner(owner, () => openAt(dir.fd, '.', systemFlags(flags) | O_TMPFILE, mode))
        : createOrOpen(scope, dir, request);
    scope.session.handles.add(handle, fd, flags);
    return named(scope, dir, scope.observe(dir, name, fd));
  },

  mkdir(scope, request) {
    const made = make(scope, request, (dir) => mkdirAt(dir, request.name, request.mode));
    return {
      ...made,
      empty: isEmpty(scope, {
        handle: 0,
        path: childPath(request.dir.path, request.name),
        ino: made.attr.ino,
        generation: made.attr.generation,
      }),
    };
  },

  mknod: (scope, request) =>
    make(scope, request, (dir) => mknodAt(dir, request.name, request.mode, request.rdev)),

  symlink(scope, request) {
    if (request.link.includes('\0')) throw new FsError('EINVAL');
    return make(scope, request, (dir) => symlinkAt(request.link, dir, request.name));
  },

  link: (scope, request) =>
    make(scope, request, (dir) => linkAt(scope.resolve(request.target), dir, request.name)),

  unlink: (scope, request) => remove(scope, request, false),

  rmdir: (scope, request) => remove(scope, request, true),

  rename(scope, { name, newName, flags, ...request }) {
    if (flags & ~(RenameFlag.noReplace | RenameFlag.exchange)) throw new FsError('EINVAL');
    const dir = scope.directory(request.dir);
    const newDir = scope.directory(request.newDir);
    const moved = scope.child(dir, name);
    const other = unlessMissing(() => scope.child(newDir, newName));
    renameAt(dir.fd, name, newDir.fd, newName, flags);
    let displaced;
    try {
      if (other !== undefined) {
        displaced =
          flags & RenameFlag.exchange ? scope.observe(dir, name, other) : describeRemoved(scope, other);
      }
    } catch {
      // As with a removal: the rename stands, and the client asks again about what it is not told.
    }
    return {
      ...named(scope, dir, scope.observe(newDir, newName, moved)),
      newTtl: newDir.ttl,
      newDirAttr: scope.describe(newDir.fd, newDir.ttl),
      displaced,
    };
  },
};
