// Makes a change in the pin store, as the server's executor would make it on its disk. It checks first, and a change
// that fails a check has done nothing.
import {
  type Change,
  type ChangeOf,
  type FileRef,
  NO_CHANGES,
  type NewTime,
  type PlaceRef,
} from '../../protocol/changes';
import type { Time } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { type Identity, hasSameIdentity } from '../../protocol/identity';
import { LIMITS } from '../../protocol/limits';
import {
  ACCESS_ACL,
  AllocateFlag,
  type Attr,
  AttrFlag,
  OpenFlag,
  type Owner,
  RenameFlag,
  XattrFlag,
  isAclName,
  isRegular,
} from '../../protocol/structs';
import { BLOCK_BYTES, effects } from '../cache/cache';
import { NotAtHand } from '../errors';
import {
  NO_BLOCKS,
  type PinStore,
  State,
  type StoredFile,
  type StoredName,
  isStoredDirectory,
} from '../pin-store/pin-store';
import {
  SAME_OWNER,
  aclWithMode,
  checkAccess,
  checkMayRemove,
  checkMaySet,
  inheritedMode,
  modeWithAcl,
  owns,
  withoutPrivileges,
} from './access';
import type { Layout } from './layout';

/** One call copies at most this much, so that other calls get their turn. */
const COPY_BYTES = 8 * BLOCK_BYTES;
const SECTOR_BYTES = 512;

export interface Circumstances {
  time: Time;
  account: Owner;
  /** Set if the server has made the change already, to the file of that identity. The sides then still agree. */
  madeOnServer?: Identity;
}

/** What a change has touched, as in an outcome. */
export interface Touched {
  file: StoredFile;
  dir?: StoredFile;
  newDir?: StoredFile;
  displaced?: StoredFile;
  copied?: number;
}

type NewFile = ChangeOf<'create' | 'mkdir' | 'mknod' | 'symlink'>;

interface Place {
  dir: StoredFile;
  name: StoredName;
  file: StoredFile | undefined;
}

const hasNews = ({ theirs, base }: StoredName): boolean => theirs !== base;

export function leavesEmpty(change: Change): boolean {
  if (change.kind === 'setattr') return change.size === 0;
  if (change.kind === 'open') return (change.flags & OpenFlag.truncate) !== 0;
  if (change.kind !== 'create') return false;
  return change.at.expects !== undefined || (change.flags & (OpenFlag.exclusive | OpenFlag.truncate)) !== 0;
}

class Emulation {
  private readonly isMirror: boolean;

  constructor(
    private readonly store: PinStore,
    private readonly layout: Layout,
    private readonly given: Circumstances,
  ) {
    this.isMirror = given.madeOnServer !== undefined;
  }

  run(change: Change): Touched {
    switch (change.kind) {
      case 'create':
      case 'mkdir':
      case 'mknod':
      case 'symlink':
        return this.make(change);
      case 'link':
        return this.link(change);
      case 'unlink':
      case 'rmdir':
        return this.remove(change);
      case 'rename':
        return this.rename(change);
      case 'open':
        return this.open(this.fileOf(change.file), change.flags);
      case 'write':
        return this.write(this.fileOf(change.file), change.isAppend ? undefined : change.offset, change.data);
      case 'allocate':
        return this.allocate(change);
      case 'copy':
        return this.copy(change);
      case 'setattr':
        return this.set(change);
      case 'setXattr':
      case 'removeXattr':
        return this.changeXattr(change);
      default:
        throw new FsError('EINVAL');
    }
  }

  private make(change: NewFile): Touched {
    const { files } = this.store;
    const { account, madeOnServer } = this.given;
    const { dir, name, file: existing } = this.placeOf(change.at);
    const flags = change.kind === 'create' ? change.flags : OpenFlag.exclusive;
    const isNamed = !(flags & OpenFlag.unnamed);
    if (existing && isNamed && this.isMadeOn(existing)) {
      if (flags & OpenFlag.exclusive || !isRegular(existing.mine.attr.mode)) throw new FsError('EEXIST');
      return { ...this.open(existing, flags), dir };
    }
    if (change.kind === 'mknod' && change.rdev !== 0 && account.uid !== 0) throw new FsError('EPERM');
    // The server has told of the file before it answered.
    const told = madeOnServer && files.withIdentity(madeOnServer);
    if (told) return this.nameTold(dir, name, told, change);
    const attr = this.newAttributes(change, dir.mine.attr);
    attr.generation = madeOnServer?.generation ?? 0;
    if (!isNamed) attr.nlink = 0;
    const changed = change.kind === 'mkdir' ? State.retouched : State.edited;
    const state = (this.isMirror ? 0 : changed) | (isNamed ? 0 : State.unnamed);
    const file =
      (change.kind === 'mkdir' && this.remade(name, attr)) ||
      files.add(dir.pin, state, { attr, sum: NO_BLOCKS, xattrs: [] }, this.isMirror);
    if (isNamed) this.setName(dir, name, file);
    return { file, dir };
  }

  private nameTold(dir: StoredFile, name: StoredName, file: StoredFile, change: NewFile): Touched {
    if (name.theirs !== file.id) throw new FsError('ESTALE');
    this.setName(dir, name, file);
    // It was empty when it was made, and what comes later is news or is mirrored.
    if (isStoredDirectory(file)) this.store.files.save(file, 0, State.lacking);
    else if (leavesEmpty(change)) this.resize(file, 0);
    return { file, dir };
  }

  /** False if the store is behind, and the server has changed another file at that name. */
  private isMadeOn(file: StoredFile): boolean {
    const { madeOnServer } = this.given;
    return !madeOnServer || hasSameIdentity(file.mine.attr, madeOnServer);
  }

  private newAttributes(change: NewFile, around: Attr): Attr {
    const { time, account, madeOnServer } = this.given;
    const ino = madeOnServer?.ino ?? this.store.files.nextOwnIno;
    const { defaultAcl } = around;
    if (!defaultAcl || change.kind === 'symlink') return effects.newFile(change, around, ino, time, account);
    const mode = inheritedMode(change.unmaskedMode ?? change.mode, defaultAcl);
    const attr = effects.newFile({ ...change, mode }, around, ino, time, account);
    attr.accessAcl = aclWithMode(defaultAcl, mode);
    if (change.kind === 'mkdir') attr.defaultAcl = defaultAcl;
    return attr;
  }

  /** A directory that is removed and made again is the same one to the server, so its changes there still merge. */
  private remade({ base }: StoredName, made: Attr): StoredFile | undefined {
    const { files, names } = this.store;
    const old = files.find(base);
    if (!old || !isStoredDirectory(old) || names.of(base, 'mine').length > 0) return undefined;
    const { ino, generation } = old.mine.attr;
    old.mine = { attr: { ...made, ino, generation }, sum: NO_BLOCKS, xattrs: [] };
    files.save(old, State.retouched);
    return old;
  }

  private link(change: ChangeOf<'link'>): Touched {
    const file = this.fileOf(change.file);
    const { dir, name, file: existing } = this.placeOf(change.at);
    if (existing) throw new FsError('EEXIST');
    if (isStoredDirectory(file)) throw new FsError('EPERM');
    this.affect(file, effects.linked(this.given.time));
    this.setName(dir, name, file);
    return { file, dir };
  }

  private remove({ kind, at }: ChangeOf<'unlink' | 'rmdir'>): Touched {
    const { dir, name, file } = this.placeOf(at);
    if (!file) throw new FsError('ENOENT');
    this.checkMayLose(dir, file, kind === 'rmdir');
    this.affect(file, effects.unlinked(this.given.time));
    this.setName(dir, name, undefined);
    return { file, dir };
  }

  private rename({ at, to, flags }: ChangeOf<'rename'>): Touched {
    const [from, into] = [this.placeOf(at), this.placeOf(to)];
    const [file, displaced] = [from.file, into.file];
    const exchanges = (flags & RenameFlag.exchange) !== 0;
    if (!file || (exchanges && !displaced)) throw new FsError('ENOENT');
    if (displaced && flags & RenameFlag.noReplace) throw new FsError('EEXIST');
    // Until its notice comes, a directory that was moved over news would have no place on the server.
    const isOverNews = this.isMirror && ![into.name.mine, file.id].includes(into.name.theirs);
    const isUnsure = exchanges
      ? hasNews(from.name) || hasNews(into.name)
      : isOverNews && isStoredDirectory(file);
    if (!this.isMadeOn(file) || (this.isMirror && isUnsure)) throw new FsError('ESTALE');
    const touched = { file, dir: from.dir, newDir: into.dir, displaced };
    if (displaced === file) return touched;
    if (!this.isMirror) checkMayRemove(from.dir.mine.attr, file.mine.attr, this.given.account);
    if (displaced && !exchanges) this.checkMayLose(into.dir, displaced, isStoredDirectory(file));
    if (this.isWithin(into.dir, file) || (exchanges && displaced && this.isWithin(from.dir, displaced)))
      throw new FsError('EINVAL');
    const { time } = this.given;
    this.affect(file, effects.moved(time));
    if (displaced) this.affect(displaced, exchanges ? effects.moved(time) : effects.unlinked(time));
    this.setName(into.dir, into.name, file);
    this.setName(from.dir, from.name, exchanges ? displaced : undefined);
    return touched;
  }

  private open(file: StoredFile, flags: number): Touched {
    const { attr } = file.mine;
    const wanted =
      (flags & OpenFlag.read ? AttrFlag.read : 0) | (flags & ~OpenFlag.read ? AttrFlag.write : 0);
    if (isStoredDirectory(file)) throw new FsError('EISDIR');
    if (!this.isMirror) checkAccess(attr, wanted);
    if (flags & OpenFlag.truncate) this.resize(file, 0);
    else if (file.state & State.lacking) throw new NotAtHand();
    return { file };
  }

  private write(file: StoredFile, at: number | undefined, data: Buffer): Touched {
    const offset = at ?? file.mine.attr.size;
    this.beginEdit(file, true);
    this.store.contents.write(file, offset, data);
    this.affect(file, effects.written(this.given.time, offset, data.length));
    return { file };
  }

  private allocate({ file: ref, offset, length, flags }: ChangeOf<'allocate'>): Touched {
    const file = this.fileOf(ref);
    const { keepSize, punchHole, zeroRange } = AllocateFlag;
    if (flags & ~(keepSize | punchHole | zeroRange)) throw new FsError('ENOTSUP');
    if (offset + length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
    const { size } = file.mine.attr;
    this.beginEdit(file, true);
    if (flags & (punchHole | zeroRange)) this.store.contents.zero(file, offset, length);
    this.resize(file, flags & keepSize ? size : Math.max(size, offset + length));
    if (!(flags & punchHole))
      this.affect(file, (attr) => ({
        ...attr,
        blocks: Math.max(attr.blocks, Math.ceil(length / SECTOR_BYTES)),
      }));
    return { file };
  }

  private copy({ file: ref, offset, length, source, sourceOffset }: ChangeOf<'copy'>): Touched {
    const [file, from] = [this.fileOf(ref), this.fileOf(source)];
    let copied = 0;
    do {
      const data = this.store.contents.read(
        from,
        sourceOffset + copied,
        Math.min(length - copied, COPY_BYTES),
      );
      if (data.length === 0) break;
      this.write(file, offset + copied, data);
      copied += data.length;
    } while (this.isMirror);
    return { file, copied };
  }

  private set(change: ChangeOf<'setattr'>): Touched {
    const file = this.fileOf(change.file);
    const { time, account } = this.given;
    if (!this.isMirror) checkMaySet(file.mine.attr, change, account);
    if (change.size !== undefined) {
      if (!isRegular(file.mine.attr.mode)) throw new FsError(isStoredDirectory(file) ? 'EISDIR' : 'EINVAL');
      if (change.size >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
      this.resize(file, change.size);
    }
    const given = (wanted: NewTime): NewTime => (wanted.set === 'now' ? { set: 'given', time } : wanted);
    const uid = change.uid === SAME_OWNER ? undefined : change.uid;
    const wanted = {
      ...change,
      uid,
      mode: undefined,
      atime: given(change.atime),
      mtime: given(change.mtime),
    };
    this.affect(file, effects.set(time, wanted, account), State.retouched);
    if (change.mode !== undefined) this.setMode(file, change.mode);
    else if (change.uid !== undefined || change.gid !== undefined) this.dropPrivileges(file);
    return { file };
  }

  private changeXattr(change: ChangeOf<'setXattr' | 'removeXattr'>): Touched {
    const file = this.fileOf(change.file);
    const { name } = change;
    const { attr, sum, xattrs: before } = file.mine;
    const { account } = this.given;
    const value = change.kind === 'setXattr' ? change.data.toString('latin1') : undefined;
    const flags = change.kind === 'setXattr' ? change.flags : XattrFlag.replace;
    if (isAclName(name)) {
      if (!this.isMirror && !owns(account, attr)) throw new FsError('EPERM');
      const field = name === ACCESS_ACL ? 'accessAcl' : 'defaultAcl';
      if (value && field === 'defaultAcl' && !isStoredDirectory(file)) throw new FsError('EACCES');
      file.mine = { attr: { ...attr, [field]: value ?? '' }, sum, xattrs: before };
      if (value && field === 'accessAcl') this.setMode(file, modeWithAcl(attr.mode, value));
    } else {
      if (!this.isMirror) checkAccess(attr, AttrFlag.write);
      const others = before.filter((each) => each.name !== name);
      if (flags & XattrFlag.create && others.length < before.length) throw new FsError('EEXIST');
      if (flags & XattrFlag.replace && others.length === before.length) throw new FsError('ENODATA');
      const xattrs = value === undefined ? others : [...others, { name, value }];
      const marked = (attr.flags & ~AttrFlag.hasXattrs) | (xattrs.length > 0 ? AttrFlag.hasXattrs : 0);
      file.mine = { attr: { ...attr, flags: marked }, sum, xattrs };
    }
    this.affect(file, effects.moved(this.given.time), State.retouched);
    return { file };
  }

  private resize(file: StoredFile, size: number): void {
    const { time } = this.given;
    if (size > 0 && file.state & State.lacking) throw new NotAtHand();
    this.beginEdit(file, size > 0);
    this.store.contents.cut(file, size);
    this.affect(file, (attr) => ({ ...effects.moved(time)(attr), size, mtime: time }));
  }

  private beginEdit(file: StoredFile, keepsData: boolean): void {
    if (!this.isMirror) this.store.contents.beginEdit(file, keepsData);
    if (this.given.account.uid !== 0) this.dropPrivileges(file);
  }

  private dropPrivileges(file: StoredFile): void {
    const { mode } = file.mine.attr;
    if (withoutPrivileges(mode) !== mode) this.setMode(file, withoutPrivileges(mode));
  }

  private setMode(file: StoredFile, mode: number): void {
    const { time, account } = this.given;
    const { attr } = file.mine;
    const change = { kind: 'setattr', file, ...NO_CHANGES, mode: mode & 0o7777 } as const;
    const changed = effects.set(time, change, account)(attr);
    changed.accessAcl &&= aclWithMode(changed.accessAcl, mode);
    // The owner's bits do not say what another account may do.
    if (!owns(account, attr)) changed.flags = attr.flags & ~AttrFlag.timesReliable;
    this.affect(file, () => changed, State.retouched);
  }

  private fileOf(identity: FileRef): StoredFile {
    const file = this.store.files.withIdentity(identity);
    // The mirror leaves a file with news to the follower. A directory's news are only its attributes.
    if (!file || (this.isMirror && file.theirs && !isStoredDirectory(file))) throw new FsError('ESTALE');
    return file;
  }

  private placeOf({ dir: ref, name: text }: PlaceRef): Place {
    const dir = this.fileOf(ref);
    if (!isStoredDirectory(dir)) throw new FsError('ENOTDIR');
    if (text.length > LIMITS.nameBytes) throw new FsError('ENAMETOOLONG');
    if (!this.isMirror) checkAccess(dir.mine.attr, AttrFlag.write | AttrFlag.execute);
    if (dir.state & State.lacking) throw new NotAtHand();
    if (dir.mine.attr.nlink === 0 || dir.state & State.unnamed) throw new FsError('ENOENT');
    // The server has made it since the last merge, or removed a directory above. No path here would lead to the change.
    if (!this.isMirror && !this.store.names.wayTo(dir.id, 'mine')) throw new NotAtHand();
    const name = this.store.names.at(dir.id, text);
    const file = this.store.files.find(name.mine);
    return { dir, name, file };
  }

  private checkMayLose(dir: StoredFile, file: StoredFile, mustBeDirectory: boolean): void {
    if (this.isMirror) return;
    checkMayRemove(dir.mine.attr, file.mine.attr, this.given.account);
    if (isStoredDirectory(file) !== mustBeDirectory)
      throw new FsError(mustBeDirectory ? 'ENOTDIR' : 'EISDIR');
    if (mustBeDirectory && file.state & State.lacking) throw new NotAtHand();
    if (mustBeDirectory && !this.store.names.isEmpty(file.id, 'mine')) throw new FsError('ENOTEMPTY');
  }

  private isWithin(dir: StoredFile, top: StoredFile): boolean {
    return (
      isStoredDirectory(top) &&
      (this.store.names.wayTo(dir.id, 'mine') ?? []).some(({ mine }) => mine === top.id)
    );
  }

  private setName(dir: StoredFile, name: StoredName, file: StoredFile | undefined): void {
    const { names, files } = this.store;
    const id = file?.id ?? 0;
    const subdirectories = +isStoredDirectory(file) - +isStoredDirectory(files.find(name.mine));
    // News may be later than the change. If they are not, its notice replaces them.
    const theirs = hasNews(name) ? name.theirs : id;
    names.set(name, this.isMirror ? { mine: id, base: id, theirs } : { mine: id });
    this.affect(dir, effects.namesChanged(this.given.time, subdirectories));
    if (file) this.layout.onPlaced(dir, file);
  }

  private affect(file: StoredFile, effect: (attr: Attr) => Attr, changed = 0): void {
    const { attr, sum, xattrs } = file.mine;
    file.mine = { attr: effect(attr), sum, xattrs };
    if (this.isMirror) file.base = file.mine;
    this.store.files.save(file, this.isMirror ? 0 : changed);
  }
}

/** Call it within a transaction. The change names its files by their identities. */
export const emulate = (store: PinStore, layout: Layout, change: Change, given: Circumstances): Touched =>
  new Emulation(store, layout, given).run(change);
