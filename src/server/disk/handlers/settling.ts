// For each request that must not happen twice: what the files prove of an attempt that a kill has cut short, and
// the reply to one that was carried out.
import { basename } from 'node:path';
import { readLinkAt, unlessMissing } from '../../../platform/files';
import { sameTime } from '../../../protocol/codec';
import { hasSameIdentity } from '../../../protocol/identity';
import type { OperationName, Reply, Request } from '../../../protocol/operations';
import { looksLikeLock, looksLikeLockDirectory } from '../../../protocol/steps';
import { FileType, OpenFlag, RenameFlag, isRegular, typeOf } from '../../../protocol/structs';
import type { IdentifiedFile } from '../attributes';
import type { Note } from '../ledger';
import { NOTHING, type Settleable, isPrompt } from '../once';
import { openRegular } from '../open-file';
import type { Look, Scope, WatchedDirectory } from '../scope';
import { isEmpty, lookAtCreated, named } from './naming';

type Found = IdentifiedFile & { fd: number };
type Rules<R> = Omit<Settleable<Look<R | undefined>>, 'act'>;

/** One name, as it is at each call of `find`. */
class Name {
  readonly dir: WatchedDirectory;
  readonly name: string;

  constructor(
    private readonly scope: Scope,
    { dir, name }: Request<'unlink'>,
  ) {
    this.dir = scope.directory(dir);
    this.name = name;
  }

  get dirChangedAt(): Note['dirChangedAt'] {
    return this.scope.attributes.stat(this.dir.fd).ctime;
  }

  find(): Found | undefined {
    const fd = unlessMissing(() => this.scope.child(this.dir, this.name));
    return fd === undefined ? undefined : { ...this.scope.identify(fd), fd };
  }

  /** The file, if it is the one in the note. */
  holding({ file }: Note): Found | undefined {
    const found = this.find();
    return found && hasSameIdentity(found, file) ? found : undefined;
  }
}

/** `isOurs` judges a file that has come since the change was begun. */
function making<R>(
  scope: Scope,
  request: Request<'unlink'>,
  isOurs: (found: Found) => boolean,
  reply: (found: Found, dir: WatchedDirectory) => Look<R>,
): Rules<R> {
  const name = new Name(scope, request);
  return {
    directories: [name.dir.fd],
    before: () => ({ dirChangedAt: name.dirChangedAt, file: name.find() ?? NOTHING }),
    made: () => name.find() ?? NOTHING,
    progress(begun) {
      const found = name.find();
      if (begun.file.ino !== 0n) return name.holding(begun) ? 'not done' : 'unknown';
      // Or it was made, and somebody has taken it away.
      if (!found) return sameTime(name.dirChangedAt, begun.dirChangedAt) ? 'not done' : 'unknown';
      // A rival for a lock makes just the same file, at just that moment.
      if (looksLikeLock(name.name) || looksLikeLockDirectory(basename(name.dir.path))) return 'unknown';
      return isPrompt(scope, scope.attributes.stat(found.fd).ctime, begun) && isOurs(found)
        ? 'done'
        : 'unknown';
    },
    recall(note) {
      const found = note.hasEnded ? name.holding(note) : name.find();
      return found && reply(found, name.dir);
    },
  };
}

const plainReply =
  (scope: Scope, name: string) =>
  ({ fd }: Found, dir: WatchedDirectory) =>
  () =>
    named(scope, dir, scope.observe(dir, name, fd));

function removing(scope: Scope, request: Request<'unlink'>): Rules<Reply<'unlink'>> {
  const name = new Name(scope, request);
  return {
    makesRoom: true,
    directories: [name.dir.fd],
    before: () => ({ file: name.find() ?? NOTHING }),
    progress: (begun) => (begun.file.ino === 0n || name.holding(begun) ? 'not done' : 'done'),
    // The file can no longer be described, so its directory stands in.
    recall: () => () => named(scope, name.dir, scope.describe(name.dir.fd, name.dir.ttl)),
  };
}

function renaming(scope: Scope, request: Request<'rename'>): Rules<Reply<'rename'>> {
  const from = new Name(scope, request);
  const to = new Name(scope, { dir: request.newDir, name: request.newName });
  return {
    directories: [from.dir.fd, to.dir.fd],
    before: () => ({ file: from.find() ?? NOTHING }),
    progress(begun) {
      if (begun.file.ino === 0n) return 'not done';
      if (!from.holding(begun)) return 'done';
      // A volume may heal half a rename by keeping both names. Another rename would then succeed and do nothing.
      return scope.isInCluster && to.holding(begun) ? 'unknown' : 'not done';
    },
    recall(note) {
      const moved = to.holding(note);
      const atSource = request.flags & RenameFlag.exchange ? from.find() : from.holding(note);
      if (!moved) return undefined;
      return () => ({
        ...named(scope, from.dir, scope.observe(to.dir, to.name, moved.fd)),
        newTtl: to.dir.ttl,
        newDirAttr: scope.describe(to.dir.fd, to.dir.ttl),
        displaced: atSource && scope.observe(from.dir, from.name, atSource.fd),
      });
    },
  };
}

function changingXattr(scope: Scope, { target }: Request<'removeXattr'>): Rules<Reply<'removeXattr'>> {
  return {
    before: () => ({}),
    progress: () => 'unknown',
    recall: () => () => ({ attr: scope.describe(scope.resolve(target)) }),
  };
}

/** Undefined for a request that leaves nothing behind when its server is killed. */
export const SETTLING: {
  [N in OperationName]?: (scope: Scope, request: Request<N>) => Rules<Reply<N>> | undefined;
} = {
  create(scope, request) {
    if (request.flags & OpenFlag.unnamed) return undefined;
    const flags = (request.flags & ~OpenFlag.truncate) | OpenFlag.reopen;
    return making(
      scope,
      request,
      ({ mode, fd }) => isRegular(mode) && scope.attributes.stat(fd).size === 0,
      ({ fd }, dir) => lookAtCreated(scope, dir, request.name, openRegular(fd, flags)),
    );
  },

  mkdir: (scope, request) =>
    making(
      scope,
      request,
      ({ mode, fd }) => typeOf(mode) === FileType.directory && isEmpty(scope, fd),
      (found, dir) => () => ({ ...plainReply(scope, request.name)(found, dir)(), empty: false }),
    ),

  mknod: (scope, request) =>
    making(
      scope,
      request,
      ({ mode }) => typeOf(mode) === (typeOf(request.mode) || FileType.regular),
      plainReply(scope, request.name),
    ),

  symlink: (scope, request) =>
    making(
      scope,
      request,
      ({ mode, fd }) => typeOf(mode) === FileType.symlink && readLinkAt(fd, '') === request.link,
      plainReply(scope, request.name),
    ),

  link: (scope, request) =>
    making(
      scope,
      request,
      (found) => hasSameIdentity(found, request.target),
      plainReply(scope, request.name),
    ),

  unlink: removing,
  rmdir: removing,
  rename: renaming,
  setXattr: changingXattr,
  removeXattr: changingXattr,
};
