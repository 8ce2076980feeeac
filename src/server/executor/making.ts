// The changes that give a file a new name: create, mkdir, mknod, symlink and link.
import { constants } from 'node:fs';
import { basename } from 'node:path';
import { creatingAs, isRoot } from '../../platform/credentials';
import {
  O_TMPFILE,
  linkAt,
  mkdirAt,
  mknodAt,
  openAt,
  pathOf,
  readDirectory,
  readLinkAt,
  symlinkAt,
} from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { peekXattr } from '../../platform/xattrs';
import { type ChangeOf, NO_FILE, type Outcome, type PlaceRef } from '../../protocol/changes';
import { sameTime } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { type Identity, hasSameIdentity } from '../../protocol/identity';
import { madeUpIno } from '../../protocol/inode-numbers';
import { looksLikeLock, looksLikeLockDirectory } from '../../protocol/lock-names';
import { DEFAULT_ACL, FileType, OpenFlag, type Owner, childPath, typeOf } from '../../protocol/structs';
import { type Opened, openRegular, reopenQuietly, systemFlags } from '../disk/open-file';
import { checkedName } from '../disk/root';
import type { Scope, WatchedDirectory } from '../disk/scope';
import type { Note } from '../ledger/note';
import { type Action, type Actions, type Progress, type Tools, isPrompt } from './action';
import type { File } from './batch-files';
import { guessedAttr } from './descriptions';
import { stamp } from './status';

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOATIME, O_RDONLY } = constants;

type NewFile = ChangeOf<'create' | 'mkdir' | 'mknod' | 'symlink'>;

/** Only a root server can give a file away; any other owns what it makes. */
const asOwner = <T>(owner: Owner | undefined, create: () => T): T =>
  owner && (owner.uid !== 0 || owner.gid !== process.getegid?.()) && isRoot()
    ? creatingAs(owner.uid, owner.gid, create)
    : create();

/** The client's umask counts only where the directory has no default ACL. */
function modeIn(dir: number, { mode, unmaskedMode = mode }: Exclude<NewFile, { kind: 'symlink' }>): number {
  return unmaskedMode !== mode && peekXattr(pathOf(dir), true, DEFAULT_ACL) ? unmaskedMode : mode;
}

function isEmptyDirectory(scope: Scope, dir: number): boolean {
  try {
    const fd = scope.own(reopenQuietly(dir, O_RDONLY | O_DIRECTORY));
    const hasOnlyDots = readDirectory(fd).every(({ name }) => name === '.' || name === '..');
    return hasOnlyDots && readDirectory(fd).length === 0;
  } catch {
    return false;
  }
}

/** The base of all five changes: one new name, and how to tell after a kill whether it was made. */
abstract class Naming implements Action {
  protected readonly dir: WatchedDirectory;

  constructor(
    protected readonly tools: Tools,
    protected readonly at: PlaceRef,
    /** The client did not expect the name to be free, so its program may be racing others for it. */
    private readonly mayBeContested = !at.expects,
  ) {
    this.dir = tools.files.directory(at);
  }

  abstract perform(): void;
  abstract finish(): Partial<Outcome>;
  /** Whether this change made the file, which has appeared at the name since the `begun` note. */
  protected abstract isOurs(file: File, begun: Note): boolean;

  /** The identity of the file at the name, if any. For a contested name, `mtime` holds the directory's ctime. */
  found() {
    const { ino, generation } = this.find() ?? NO_FILE;
    return { ino, generation, size: 0, mtime: this.mayBeContested ? this.dirChangedAt() : NO_FILE.mtime };
  }

  progress(begun: Note): Progress {
    const { at, dir } = this;
    const file = this.find();
    if (begun.file.ino !== 0n) return file && hasSameIdentity(file, begun.file) ? 'untouched' : 'unknown';
    // If the directory has changed, the file may have been made and then removed by somebody else.
    if (!file) return sameTime(this.dirChangedAt(), begun.file.mtime) ? 'untouched' : 'unknown';
    // A rival for a lock file would make an identical file at the same moment, so nothing shows whose it is.
    if (this.mayBeContested && (looksLikeLock(at.name) || looksLikeLockDirectory(basename(dir.path))))
      return 'unknown';
    return this.isOurs(file, begun) ? 'done' : 'unknown';
  }

  protected find(): File | undefined {
    return this.tools.files.find(this.dir, this.at.name);
  }

  private dirChangedAt() {
    return this.tools.scope.attributes.stat(this.dir.fd).ctime;
  }
}

/** Makes a new file of the type in `mode`. */
class Making<C extends NewFile> extends Naming {
  protected made: File | undefined;
  /** The file that this change made, if an earlier session completed it. */
  private madeEarlier: Identity | undefined;

  constructor(
    tools: Tools,
    protected readonly change: C,
    private readonly mode: number,
    private readonly make: (dir: number, name: string) => void,
  ) {
    super(tools, change.at);
  }

  perform(): void {
    asOwner(this.change.owner, () => this.make(this.dir.fd, checkedName(this.at.name)));
  }

  recall({ status, file }: Note): void {
    if (status === 'done') this.madeEarlier = file;
  }

  finish(): Partial<Outcome> {
    const { scope, files, descriptions } = this.tools;
    const { change, at } = this;
    const dir = descriptions.directory(this.dir);
    const made = this.made ?? this.findMade();
    if (!made) return { dir, ...this.standIn() };
    // A symlink's target is read once and remembered. Reading it later would move the access time.
    if (change.kind === 'symlink' && change.time) scope.describe(made.fd);
    stamp(made.fd, change.time, true);
    const left = files.left(made);
    if (change.kind !== 'mkdir') return { dir, left, file: descriptions.named(made, this.dir, at.name) };
    // Watch the directory before testing that it is empty, so that no new entry goes unnoticed.
    const file = descriptions.directory(files.addDirectory(made, childPath(this.dir.path, at.name)));
    return { dir, left, file, isEmpty: isEmptyDirectory(scope, made.fd) };
  }

  protected isOurs({ fd }: File, begun: Note): boolean {
    const { scope } = this.tools;
    const { change } = this;
    const { mode, size, mtime, ctime } = scope.attributes.stat(fd);
    const isStamped = change.time !== undefined && sameTime(mtime, change.time);
    if (typeOf(mode) !== typeOf(this.mode) || !(isStamped || isPrompt(scope, ctime, begun))) return false;
    if (change.kind === 'symlink') return readLinkAt(fd, '') === change.link;
    return change.kind === 'mkdir' ? isEmptyDirectory(scope, fd) : size === 0;
  }

  /** The new file, or undefined if somebody has already moved or replaced it. */
  protected findMade(): File | undefined {
    try {
      const file = this.find();
      const isIt = file && (!this.madeEarlier || hasSameIdentity(file, this.madeEarlier));
      return isIt && typeOf(file.stat?.mode ?? 0) === typeOf(this.mode) ? file : undefined;
    } catch {
      return undefined;
    }
  }

  /** The new file is gone, but the reply needs one. This makes up its attributes, and notices correct them. */
  private standIn(): Partial<Outcome> {
    const { scope, descriptions } = this.tools;
    const { change, mode } = this;
    const around = scope.identify(this.dir.fd).stat;
    const link = change.kind === 'symlink' ? change.link : '';
    const { ino, generation } = this.madeEarlier ?? { ino: madeUpIno(scope.clock.wallMs()), generation: 0 };
    const stat = { ...around, mode, nlink: 1, size: link.length, rdev: 'rdev' in change ? change.rdev : 0 };
    const attr = guessedAttr({ ino, generation }, stat, link);
    return { left: { ...NO_FILE, ino, generation }, file: descriptions.given(attr) };
  }
}

class Creating extends Making<ChangeOf<'create'>> {
  constructor(tools: Tools, change: ChangeOf<'create'>) {
    super(tools, change, FileType.regular | change.mode, () => undefined);
    tools.scope.reserveHandle(change.handle);
  }

  override perform(): void {
    const { change } = this;
    const opened = change.flags & OpenFlag.unnamed ? this.openNew('.', O_TMPFILE) : this.createOrOpen();
    this.made = this.tools.files.addOpened(opened, change);
  }

  /** Opens the file again for the program's handle. EIO if the file has gone. */
  override recall(note: Note): void {
    super.recall(note);
    const { change } = this;
    if (change.handle === 0) return;
    const file = this.findMade();
    if (!file) throw new FsError('EIO');
    const flags = (change.flags & ~OpenFlag.truncate) | OpenFlag.reopen;
    this.made = this.tools.files.addOpened(openRegular(file.fd, flags), change);
  }

  private createOrOpen(): Opened {
    const { at, flags } = this.change;
    const isExclusive = flags & OpenFlag.exclusive || at.expects;
    for (let attemptsLeft = 3; ; attemptsLeft--) {
      try {
        return this.openNew(checkedName(at.name), O_CREAT | O_EXCL);
      } catch (error) {
        if (isExclusive || attemptsLeft === 0 || !hasCode(error, 'EEXIST')) throw error;
      }
      const existing = this.find();
      if (!existing) continue;
      if (typeOf(existing.stat?.mode ?? 0) !== FileType.regular) throw new FsError('EEXIST');
      return openRegular(existing.fd, flags);
    }
  }

  private openNew(name: string, how: number): Opened {
    const { change, dir } = this;
    const flags = systemFlags(change.flags) | how | (change.flags & OpenFlag.noAccessTime ? O_NOATIME : 0);
    const mode = modeIn(dir.fd, change);
    return { fd: asOwner(change.owner, () => openAt(dir.fd, name, flags, mode)), appendOnly: false };
  }
}

class Linking extends Naming {
  constructor(
    tools: Tools,
    private readonly change: ChangeOf<'link'>,
    private readonly file = tools.files.get(change.file),
  ) {
    super(tools, change.at);
  }

  perform(): void {
    linkAt(this.file.fd, this.dir.fd, checkedName(this.at.name));
  }

  finish(): Partial<Outcome> {
    const { files, descriptions } = this.tools;
    const { file, dir } = this;
    return {
      dir: descriptions.directory(dir),
      file: descriptions.named(file, dir, this.at.name),
      left: files.left(file, files.isUnchanged(file, this.change.file.expects)),
    };
  }

  protected isOurs(file: File): boolean {
    return hasSameIdentity(file, this.file);
  }
}

export const making: Actions<'create' | 'mkdir' | 'mknod' | 'symlink' | 'link'> = {
  create: (tools, change) => new Creating(tools, change),

  mkdir: (tools, change) =>
    new Making(tools, change, FileType.directory | change.mode, (dir, name) =>
      mkdirAt(dir, name, modeIn(dir, change)),
    ),

  mknod: (tools, change) =>
    new Making(tools, change, change.mode | (typeOf(change.mode) || FileType.regular), (dir, name) =>
      mknodAt(dir, name, modeIn(dir, change), change.rdev),
    ),

  symlink(tools, change) {
    if (change.link.includes('\0')) throw new FsError('EINVAL');
    return new Making(tools, change, FileType.symlink | 0o777, (dir, name) =>
      symlinkAt(change.link, dir, name),
    );
  },

  link: (tools, change) => new Linking(tools, change),
};
