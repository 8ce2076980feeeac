// Records what the server says of names and files in the store's tree `theirs`. Nothing here changes what programs see,
// unless the store had nothing to show before. Call each method within a transaction.
import { LRUCache } from 'lru-cache';
import { ProtocolError } from '../../protocol/errors';
import {
  type Attr,
  AttrFlag,
  type Target,
  childPath,
  copyOfAttr,
  isDirectory,
  isRegular,
  isValidName,
  typeOf,
} from '../../protocol/structs';
import { sameSizeAndMtime, sameVersion } from '../cache/cache';
import {
  CHANGED_HERE,
  NO_BLOCKS,
  type PinStore,
  ROOT,
  State,
  type StoredFile,
  type StoredName,
  isStoredDirectory,
  latestOf,
} from '../pin-store/pin-store';

const REMEMBERED_PATHS = 4096;

/** How the server came to describe a file. A notice says whether it was `written`, and a listing cannot. */
export type Source = 'listing' | 'notice' | 'written';

export const isSameStatus = (a: Attr, b: Attr): boolean =>
  sameVersion(a, b) && a.mode === b.mode && a.nlink === b.nlink && a.uid === b.uid && a.gid === b.gid;

/** Without what holds only for one reply. */
export function lasting(given: Attr): Attr {
  const attr = copyOfAttr(given);
  attr.flags &= ~AttrFlag.sameData;
  attr.ttl = 0;
  return attr;
}

export interface TreeListener {
  /** The directory has a new place or identity, so what is known of its names may be old. */
  onDirectoryFound(dir: number, hasChanged: boolean): void;
  /** The stored file now stands for another one on the server. */
  onIdentified(before: Attr, now: Attr): void;
}

export class ServerTree {
  private readonly paths = new LRUCache<number, string>({ max: REMEMBERED_PATHS });

  /** `rootPath` is the mount's root, from the export's. */
  constructor(
    private readonly store: PinStore,
    readonly rootPath: string,
    private readonly listener: TreeListener,
  ) {
    store.transactions.listeners.push({ beforeCommit() {}, onRolledBack: () => this.onDirectoryMoved() });
  }

  /** From the export's root. Undefined if the server does not have the directory. */
  pathOfDirectory(dir: number): string | undefined {
    const known = this.paths.get(dir);
    if (known !== undefined) return known;
    const path = this.store.names
      .wayTo(dir, 'theirs')
      ?.reduce((above, { name }) => childPath(above, name), this.rootPath);
    if (path !== undefined) this.paths.set(dir, path);
    return path;
  }

  /** Undefined if the server does not have the file. */
  targetOf(file: StoredFile): Target | undefined {
    const { ino, generation } = latestOf(file).attr;
    if (file.id === ROOT) return { handle: 0, path: this.rootPath, ino, generation };
    for (const { dir, name } of this.store.names.of(file.id, 'theirs')) {
      const above = this.pathOfDirectory(dir);
      if (above !== undefined) return { handle: 0, path: childPath(above, name), ino, generation };
    }
    return undefined;
  }

  onDirectoryMoved(): void {
    this.paths.clear();
  }

  /** The stored file that the attributes describe, if there is one. */
  find(attr: Attr): StoredFile | undefined {
    const file = this.store.files.withIdentity(attr);
    const known = file?.base?.attr;
    return known && typeOf(known.mode) === typeOf(attr.mode) && known.link === attr.link ? file : undefined;
  }

  recordName(
    dir: StoredFile,
    text: string,
    attr: Attr | undefined,
    source: Source,
    known = attr && this.find(attr),
  ): void {
    const { names, files } = this.store;
    if (!isValidName(text)) throw new ProtocolError('a file has an impossible name');
    const name = names.at(dir.id, text);
    const old = known ?? (attr && this.adopt(name, attr));
    const file = old ?? (attr && this.add(dir, attr));
    const id = file?.id ?? 0;
    if (old && attr) this.recordVersion(old, attr, source);
    if (id !== name.theirs) {
      if (isStoredDirectory(old) || isStoredDirectory(files.find(name.theirs))) this.onDirectoryMoved();
      // A directory has one name.
      if (isStoredDirectory(old)) for (const other of names.of(id, 'theirs')) names.set(other, { theirs: 0 });
      const isFirstWord = !old && dir.state & State.lacking && name.mine + name.base === 0;
      names.set(name, isFirstWord ? { mine: id, base: id, theirs: id } : { theirs: id });
      this.onUnlinked(files.find(name.theirs));
    }
    if (file && isStoredDirectory(file)) this.listener.onDirectoryFound(id, file !== known);
  }

  /** No notice tells the file's other names of their new count. */
  onUnlinked(file: StoredFile | undefined): void {
    if (!file || isStoredDirectory(file) || latestOf(file).attr.nlink < 2) return;
    for (const { dir } of this.store.names.of(file.id, 'theirs')) this.listener.onDirectoryFound(dir, true);
  }

  recordVersion(file: StoredFile, given: Attr, source: Source): void {
    // This mount's own writes are confirmed later, and all at once.
    const mayHideWrite = source === 'written' && isRegular(given.mode) && !(file.state & State.unconfirmed);
    // A file that was without a name for a moment is no longer wanted.
    const isForgotten =
      file.pin !== 0 && latestOf(file).sum === '' && !(file.state & (State.wanted | State.unreadable));
    if (isSameStatus(latestOf(file).attr, given) && !mayHideWrite && !isForgotten) return;
    // The new version may take over the sum of the known one.
    this.store.contents.fold(file);
    const known = latestOf(file);
    const attr = lasting(given);
    const hasXattrs = (attr.flags & AttrFlag.hasXattrs) !== 0;
    const isSameData = !isRegular(attr.mode) || (source === 'notice' && sameSizeAndMtime(known.attr, attr));
    const version = { attr, sum: isSameData ? known.sum : '', xattrs: hasXattrs ? known.xattrs : [] };
    const isWanted = file.pin !== 0 && (hasXattrs || (isRegular(attr.mode) && version.sum === ''));
    if (file.state & State.unreadable && isStoredDirectory(file))
      this.listener.onDirectoryFound(file.id, true);
    if (this.hasNothingToMerge(file)) {
      file.mine = file.base = version;
      file.theirs = undefined;
      return this.store.files.save(file, isWanted ? State.wanted : 0, State.unreadable | State.arrived);
    }
    file.theirs = version;
    this.store.files.save(file, isWanted ? State.wanted : State.arrived, State.arrived | State.unreadable);
  }

  /** The store lacks the file's data, and this client has not changed, moved or removed it. */
  hasNothingToMerge(file: StoredFile): boolean {
    const { names } = this.store;
    if ((file.state & (State.lacking | CHANGED_HERE)) !== State.lacking || isStoredDirectory(file))
      return false;
    return !names.hasChanges('mine') || names.of(file.id, 'base').every(({ mine }) => mine === file.id);
  }

  private add(dir: StoredFile, given: Attr): StoredFile {
    const attr = lasting(given);
    const hasData = isRegular(attr.mode) && attr.size > 0;
    const isWanted = dir.pin !== 0 && (hasData || (attr.flags & AttrFlag.hasXattrs) !== 0);
    const state = (hasData || isDirectory(attr.mode) ? State.lacking : 0) | (isWanted ? State.wanted : 0);
    return this.store.files.add(dir.pin, state, { attr, sum: hasData ? '' : NO_BLOCKS, xattrs: [] }, true);
  }

  /**
   * A new directory on the server is taken for the one that had its name, or that this client has made under it. So
   * what is inside merges file by file.
   */
  private adopt(name: StoredName, attr: Attr): StoredFile | undefined {
    const { files, names } = this.store;
    if (!isDirectory(attr.mode)) return undefined;
    const isFree = (id: number): boolean =>
      isStoredDirectory(files.find(id)) &&
      names.of(id, 'theirs').every((other) => other.dir === name.dir && other.name === name.name);
    const isNew = (id: number): boolean => isFree(id) && names.of(id, 'base').length === 0;
    const inDoubt = this.store.doubtsAt(name).map(({ file }) => file);
    const dir = files.find([...inDoubt, name.mine].find(isNew) ?? (isFree(name.base) ? name.base : 0));
    if (!dir) return undefined;
    const { ino, generation } = attr;
    const before = dir.mine.attr;
    dir.mine = { ...dir.mine, attr: { ...before, ino, generation } };
    dir.base = dir.base
      ? { ...dir.base, attr: { ...dir.base.attr, ino, generation } }
      : { attr: lasting(attr), sum: NO_BLOCKS, xattrs: [] };
    dir.theirs = undefined;
    files.save(dir, 0, State.arrived);
    this.listener.onIdentified(before, dir.mine.attr);
    return dir;
  }
}
