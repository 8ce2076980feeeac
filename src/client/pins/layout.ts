// Which stored files belong to which pin, and which directories lead to one. A pin is a path. If its directory is moved
// and no other takes that place, the pin goes with it.
import { AttrFlag, childPath, isRegular, pathBelow } from '../../protocol/structs';
import {
  type Pin,
  type PinStore,
  ROOT,
  State,
  type StoredFile,
  isStoredDirectory,
} from '../pin-store/pin-store';

export const isBelow = (path: string, top: string): boolean => pathBelow(top, path) !== undefined;

/** Whether the directory's names are kept up to date. */
export const isFollowed = (dir: StoredFile): boolean =>
  isStoredDirectory(dir) && (dir.pin !== 0 || (dir.state & State.leadsToPin) !== 0);

export interface LayoutListener {
  onFollowed(dir: number): void;
  onReleased(dir: number): void;
}

export class Layout {
  pins: Pin[] = [];
  /** The inode numbers of the pins' directories. */
  tops = new Set<bigint>();
  listener: LayoutListener | undefined;
  private hasStrays = true;

  constructor(private readonly store: PinStore) {
    this.load();
    store.transactions.listeners.push({ beforeCommit() {}, onRolledBack: () => this.load() });
  }

  /** Call it when the file gets a name in that directory. */
  onPlaced(dir: StoredFile, file: StoredFile): void {
    if (dir.pin === 0) this.hasStrays ||= file.pin !== 0;
    else if (file.pin !== dir.pin) this.keep(file, dir.pin);
  }

  /** Finds each pin's directory, as far as the names are known. Call it within a transaction. */
  arrange(): void {
    const { store } = this;
    const leading = new Set<number>();
    const found = store.pins.map((pin) => ({ before: pin, ...this.locate(pin) }));
    for (const { before, pin, way } of found.sort((a, b) => a.pin.path.length - b.pin.path.length)) {
      const isInside = found.some(
        (other) => other.pin.id !== pin.id && other.pin.file !== 0 && way.includes(other.pin.file),
      );
      this.hasStrays ||= isInside || pin.file !== before.file || pin.path !== before.path;
      if (isInside) store.removePin(pin);
      else if (pin.file !== before.file || pin.path !== before.path) store.savePin(pin);
      if (isInside) continue;
      for (const dir of way) leading.add(dir);
      const top = store.files.find(pin.file);
      if (top && top.pin !== pin.id) this.keep(top, pin.id);
    }
    this.hasStrays ||= store.pins.length !== this.pins.length;
    for (const dir of leading) this.lead(store.files.get(dir));
    this.load();
    // A directory that has left its pin stays whole for as long as it may hold changes.
    if (this.hasStrays && !store.hasChanges) this.releaseAround(leading);
  }

  private load(): void {
    this.pins = this.store.pins;
    this.tops = new Set(this.pins.flatMap(({ file }) => this.store.files.find(file)?.mine.attr.ino ?? []));
  }

  /** `way` has the directories above the pin, or those on its path that exist. */
  private locate(pin: Pin): { pin: Pin; way: number[] } {
    const { names, files } = this.store;
    const way: number[] = [];
    let at = ROOT;
    for (const name of pin.path === '' ? [] : pin.path.split('/')) {
      way.push(at);
      at = names.at(at, name).mine;
      if (!isStoredDirectory(files.find(at))) at = 0;
      if (at === 0) break;
    }
    const moved = at === 0 && pin.file !== 0 ? names.wayTo(pin.file, 'mine') : undefined;
    if (!moved) return { pin: { ...pin, file: at }, way };
    const path = moved.reduce((above, { name }) => childPath(above, name), '');
    return { pin: { ...pin, path }, way: moved.map(({ dir }) => dir) };
  }

  private lead(dir: StoredFile): void {
    if (dir.state & State.leadsToPin) return;
    this.store.files.save(dir, State.leadsToPin);
    this.listener?.onFollowed(dir.id);
  }

  /** Puts the file and all below it into the pin. */
  private keep(top: StoredFile, pin: number): void {
    const { files, names } = this.store;
    for (let ids = [top.id], id; (id = ids.pop());) {
      const file = files.get(id);
      const { mode, flags } = file.mine.attr;
      const isIncomplete = isRegular(mode)
        ? file.state & State.lacking
        : file.pin === 0 && flags & AttrFlag.hasXattrs;
      file.pin = pin;
      files.save(file, isIncomplete ? State.wanted : 0, State.leadsToPin);
      if (!isStoredDirectory(file)) continue;
      this.listener?.onFollowed(id);
      for (const { mine, base, theirs } of names.in(id))
        for (const child of new Set([mine, base, theirs]))
          if (child !== 0 && files.get(child).pin !== pin) ids.push(child);
    }
  }

  /** Gives up all that is neither in a pin nor on the way to one. */
  private releaseAround(leading: Set<number>): void {
    const { files, names } = this.store;
    const tops = new Set(this.pins.map(({ file }) => file));
    this.hasStrays = false;
    for (const id of leading) {
      const dir = files.get(id);
      dir.pin = 0;
      files.save(dir, 0, State.wanted);
      for (const { mine } of names.in(id)) {
        const file = files.find(mine);
        if (file && !leading.has(mine) && !tops.has(mine) && (file.pin !== 0 || isFollowed(file)))
          this.release(file);
      }
    }
  }

  private release(file: StoredFile): void {
    const { files, names, contents, blocks } = this.store;
    // Another of its names is in a pin.
    if (
      names
        .of(file.id, 'mine')
        .some(({ dir }) => files.get(dir).pin !== 0 && !(files.get(dir).state & State.leadsToPin))
    )
      return;
    for (const name of names.in(file.id)) names.set(name, { mine: 0, base: 0, theirs: 0 });
    contents.discard(file);
    blocks.removeFrom(-file.id, 0);
    file.mine = file.base = { attr: (file.theirs ?? file.mine).attr, sum: '', xattrs: [] };
    file.theirs = undefined;
    file.pin = 0;
    const hasContent = isStoredDirectory(file) || isRegular(file.mine.attr.mode);
    file.state = hasContent ? State.lacking : 0;
    files.save(file);
    if (isStoredDirectory(file)) this.listener?.onReleased(file.id);
  }
}
