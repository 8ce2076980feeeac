// Making, moving and removing names.
import { constants } from 'node:fs';
import { creatingAs, isRoot } from '../../../platform/credentials';
import {
  O_TMPFILE,
  linkAt,
  mkdirAt,
  mknodAt,
  openAt,
  pathOf,
  readDirectory,
  removeAt,
  renameAt,
  symlinkAt,
  unlessMissing,
} from '../../../platform/files';
import { hasCode } from '../../../platform/libc';
import { peekXattr } from '../../../platform/xattrs';
import { FsError } from '../../../protocol/errors';
import type { Reply, Request } from '../../../protocol/operations';
import {
  type Attr,
  DEFAULT_ACL,
  OpenFlag,
  type Owner,
  RenameFlag,
  isRegular,
} from '../../../protocol/structs';
import { type Opened, openRegular, reopenQuietly, systemFlags } from '../open-file';
import { checkedName } from '../root';
import type { Handlers, Look, Scope, WatchedDirectory } from '../scope';

const SLOW_TO_FREE_BYTES = 16 * 1024 * 1024;

type Named = Reply<'mknod'>;

/** Only a root server can give a file away; any other owns what it makes. */
export const asOwner = <T>(owner: Owner | undefined, create: () => T): T =>
  owner && (owner.uid !== 0 || owner.gid !== process.getegid?.()) && isRoot()
    ? creatingAs(owner.uid, owner.gid, create)
    : create();

/** The client's umask counts only where the directory has no default ACL. */
function modeIn(dir: number, { mode, unmaskedMode = mode }: { mode: number; unmaskedMode?: number }): number {
  return unmaskedMode !== mode && peekXattr(pathOf(dir), true, DEFAULT_ACL) ? unmaskedMode : mode;
}

export const named = (scope: Scope, dir: WatchedDirectory, attr: Attr): Named => ({
  ttl: dir.ttl,
  dirAttr: scope.describe(dir.fd, dir.ttl),
  attr,
});

function make(
  scope: Scope,
  request: Request<'unlink'> & { owner?: Owner },
  create: (dir: number) => void,
): { made: number; look: Look<Named> } {
  const name = checkedName(request.name);
  const dir = scope.directory(request.dir);
  asOwner(request.owner, () => create(dir.fd));
  const made = scope.child(dir, name);
  return { made, look: () => named(scope, dir, scope.observe(dir, name, made)) };
}

/** The last close frees a removed file's blocks, which for a large one is left to another thread. */
function describeRemoved(scope: Scope, fd: number): Attr {
  const attr = scope.describe(fd);
  if (attr.size >= SLOW_TO_FREE_BYTES)
    scope.findings.kept = { fd, ino: attr.ino, generation: attr.generation };
  return attr;
}

function remove(scope: Scope, request: Request<'unlink'>, directory: boolean): Look<Named> {
  const dir = scope.directory(request.dir);
  const removed = scope.child(dir, request.name);
  const before = scope.describe(removed);
  removeAt(dir.fd, request.name, directory);
  return () => {
    try {
      return named(scope, dir, describeRemoved(scope, removed));
    } catch {
      // Some network file systems cannot describe a removed file, but the removal stands.
      return named(scope, dir, { ...before, nlink: 0 });
    }
  };
}

/** Checked once the new directory is watched, since somebody may have been quicker than the watch. */
export function isEmpty(scope: Scope, dir: number): boolean {
  try {
    const fd = scope.own(reopenQuietly(dir, constants.O_RDONLY | constants.O_DIRECTORY));
    return (
      readDirectory(fd).every(({ name }) => name === '.' || name === '..') && readDirectory(fd).length === 0
    );
  } catch {
    return false;
  }
}

function createNew(dir: WatchedDirectory, name: string, how: number, request: Request<'create'>): Opened {
  const { flags, owner } = request;
  const quietly = flags & OpenFlag.noAccessTime ? constants.O_NOATIME : 0;
  const mode = modeIn(dir.fd, request);
  return {
    fd: asOwner(owner, () => openAt(dir.fd, name, systemFlags(flags) | how | quietly, mode)),
    appendOnly: false,
  };
}

function createOrOpen(scope: Scope, dir: WatchedDirectory, request: Request<'create'>): Opened {
  const { name, flags } = request;
  if (flags & OpenFlag.unnamed) return createNew(dir, '.', O_TMPFILE, request);
  checkedName(name);
  for (let attemptsLeft = 3; ; attemptsLeft--) {
    try {
      return createNew(dir, name, constants.O_CREAT | constants.O_EXCL, request);
    } catch (error) {
      if (flags & OpenFlag.exclusive || attemptsLeft === 0 || !hasCode(error, 'EEXIST')) throw error;
    }
    const existing = unlessMissing(() => scope.child(dir, name));
    if (existing === undefined) continue;
    if (!isRegular(scope.identify(existing).mode)) throw new FsError('EEXIST');
    return openRegular(existing, flags);
  }
}

export function lookAtCreated(
  scope: Scope,
  dir: WatchedDirectory,
  name: string,
  opened: Opened,
): Look<Named> {
  scope.own(opened.fd);
  return () => {
    const reply = named(scope, dir, scope.observe(dir, name, opened.fd));
    scope.findings.kept = { ...opened, ino: reply.attr.ino, generation: reply.attr.generation };
    return reply;
  };
}

export const naming: Handlers<
  'create' | 'mkdir' | 'mknod' | 'symlink' | 'link' | 'unlink' | 'rmdir' | 'rename'
> = {
  create(scope, request) {
    const dir = scope.directory(request.dir);
    return lookAtCreated(scope, dir, request.name, createOrOpen(scope, dir, request));
  },

  mkdir(scope, request) {
    const { made, look } = make(scope, request, (dir) => mkdirAt(dir, request.name, modeIn(dir, request)));
    return () => ({ ...look(), empty: isEmpty(scope, made) });
  },

  mknod: (scope, request) =>
    make(scope, request, (dir) => mknodAt(dir, request.name, modeIn(dir, request), request.rdev)).look,

  symlink(scope, request) {
    if (request.link.includes('\0')) throw new FsError('EINVAL');
    return make(scope, request, (dir) => symlinkAt(request.link, dir, request.name)).look;
  },

  link: (scope, request) =>
    make(scope, request, (dir) => linkAt(scope.resolve(request.target), dir, request.name)).look,

  unlink: (scope, request) => remove(scope, request, false),

  rmdir: (scope, request) => remove(scope, request, true),

  rename(scope, { name, newName, flags, ...request }) {
    if (flags & ~(RenameFlag.noReplace | RenameFlag.exchange)) throw new FsError('EINVAL');
    const dir = scope.directory(request.dir);
    const newDir = scope.directory(request.newDir);
    const moved = scope.child(dir, name);
    const other = unlessMissing(() => scope.child(newDir, newName));
    renameAt(dir.fd, name, newDir.fd, newName, flags);
    const describeDisplaced = (fd: number): Attr | undefined => {
      try {
        return flags & RenameFlag.exchange ? scope.observe(dir, name, fd) : describeRemoved(scope, fd);
      } catch {
        // As with a removal: the rename stands, and the client asks again about what it is not told.
        return undefined;
      }
    };
    return () => ({
      ...named(scope, dir, scope.observe(newDir, newName, moved)),
      newTtl: newDir.ttl,
      newDirAttr: scope.describe(newDir.fd, newDir.ttl),
      displaced: other === undefined ? undefined : describeDisplaced(other),
    });
  },
};
