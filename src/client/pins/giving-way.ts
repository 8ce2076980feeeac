// Settles a clash in the server's favour: this client's version is kept as a conflict, and the store takes the server's.
import { childPath, isRegular } from '../../protocol/structs';
import { BLOCK_BYTES } from '../cache/cache';
import type { Conflict, FilePart, KeptFile } from '../journal/journal';
import {
  CHANGED_HERE,
  type PinStore,
  ROOT,
  State,
  type StoredFile,
  type StoredName,
  isStoredDirectory,
} from '../pin-store/pin-store';
import { type Clash, holdsWork, keyOf } from './clashes';
import { Groups } from './groups';
import type { Layout } from './layout';
import { isEdited } from './versions';

export interface Keeper {
  /** Resolves once the conflict is on the disk and reported. */
  keep(conflict: Conflict): Promise<void>;
  /** What programs have written to the file is no longer part of the mount. */
  onLost(file: StoredFile): void;
}

const TAKEN_ALONG = 'it was moved here together with something that the server has changed';

type Top = [path: string, id: number];
type Owed = Omit<Conflict, 'files'> & { tops: Top[] };

interface Kept {
  clashes: Set<string>;
  files: Set<number>;
}

class NotYetKept extends Error {
  /** `dropped` are the files whose edits would be gone. */
  constructor(readonly dropped: number[]) {
    super();
  }
}

export class GivingWay {
  /** The repositories in which the server has refused a change. Their objects are given up too. */
  readonly refused = new Set<number>();
  /** Of the present step: its conflicts, the files that were edited before it, and the files that it has reverted. */
  private owed = new Map<string, Owed>();
  private edited: number[] | undefined;
  private lost: StoredFile[] = [];

  constructor(
    private readonly store: PinStore,
    private readonly layout: Layout,
    private readonly rootPath: string,
    private readonly keeper: Keeper,
  ) {}

  /**
   * Commits `work`, which settles clashes, and then `finish`, all at once. If that would give up anything, it is undone,
   * and tried again once that is kept. So conflicts are copied from the tree that programs saw, and a kill leaves that
   * tree or the merged one. Programs must change nothing meanwhile.
   */
  async inOneStep(work: () => void, finish: () => void = () => undefined): Promise<void> {
    const { transactions, files, contents } = this.store;
    const kept: Kept = { clashes: new Set(), files: new Set() };
    transactions.now(() => {
      for (const file of files.listed('patched')) contents.fold(file);
    });
    for (;;) {
      [this.owed, this.edited, this.lost] = [new Map<string, Owed>(), undefined, []];
      try {
        transactions.now(() => {
          work();
          this.breakCycles();
          this.checkIsKept(kept);
          finish();
        });
        for (const file of this.lost) this.keeper.onLost(file);
        return;
      } catch (error) {
        if (!(error instanceof NotYetKept)) throw error;
        await this.keepAll(error.dropped, kept);
      }
    }
  }

  /** Call it within `inOneStep`. False for a clash that has changed since it was found, which is left alone. */
  settle(clash: Clash, groups: Groups): boolean {
    const { store } = this;
    const current = ({ dir, name }: StoredName): StoredName => store.names.at(dir, name);
    const names =
      clash.kind === 'repository'
        ? [groups.nameOf(clash.dir)]
        : clash.kind === 'plain'
          ? [clash.name]
          : clash.names;
    const [main, ...others] = names.flatMap((name) => (name ? [current(name)] : []));
    if (
      !main ||
      (clash.kind === 'plain' && (main.mine !== clash.name.mine || main.theirs !== clash.name.theirs))
    )
      return false;
    const top = clash.kind === 'repository' && store.names.wayTo(clash.dir, 'mine') ? clash.dir : main.mine;
    const hasWork = (name: StoredName): boolean =>
      (name.mine !== name.base || isEdited(store.files.find(name.mine))) &&
      holdsWork(name, store.files.find(name.mine));
    this.guardEdits();
    if (clash.kind !== 'database' || [main, ...others].some(hasWork)) {
      const pathOf = (name: StoredName): string => childPath(this.rootPath, groups.pathOf(name));
      const tops: Top[] = [[pathOf(main), top], ...others.map((name): Top => [pathOf(name), name.mine])];
      this.owed.set(`${keyOf(clash)} ${top}`, {
        kind: clash.kind,
        path: pathOf(main),
        reason: clash.reason,
        tops,
      });
    }
    if (clash.kind === 'repository') this.giveUpRepository(clash.dir);
    else for (const name of [main, ...others]) this.giveUp(current(name));
    return true;
  }

  /** Call it within `inOneStep`, before anything that may drop an edit. One that is dropped then becomes a conflict. */
  guardEdits(): void {
    this.edited ??= this.editedFiles();
  }

  /** Makes the name lead to what the server has, and undoes the changes here that only made sense with this one. */
  giveUp(given: StoredName): void {
    const { names, files } = this.store;
    for (let due = [given], next; (next = due.pop());) {
      const name = names.at(next.dir, next.name);
      const [mine, theirs] = [files.find(name.mine), files.find(name.theirs)];
      const wasRemoved = theirs !== undefined && names.of(theirs.id, 'mine').length === 0;
      this.takeTheirs(name);
      if (theirs) {
        this.layout.onPlaced(files.get(name.dir), theirs);
        this.restoreAbove(name);
        if (theirs === mine || wasRemoved) this.revert(theirs);
        // It has been moved here, or removed with all that was in it.
        if (theirs !== mine)
          due.push(...names.of(theirs.id, 'mine').filter((other) => this.isMoveOf(theirs, other)));
        if (wasRemoved) due.push(...this.changedIn(theirs.id));
      }
      if (!mine || mine === theirs || names.of(mine.id, 'mine').length > 0) continue;
      const earlier = names.wayTo(mine.id, 'theirs')
        ? names.of(mine.id, 'base').filter((other) => other.mine === 0)
        : [];
      for (const other of earlier) this.restore(other);
      if (earlier.length === 0) due.push(...this.changedIn(mine.id));
      // What is in a directory was not removed here, so it gets back its old name, whatever has taken that.
      if (earlier.length === 0 && isStoredDirectory(mine))
        due.push(...names.of(mine.id, 'theirs').filter(({ base }) => base === mine.id));
      if (!isStoredDirectory(mine)) this.revert(mine);
    }
  }

  /** Makes only this name lead to what the server has. */
  takeTheirs(name: StoredName): void {
    const { names, files } = this.store;
    names.set(name, { mine: name.theirs });
    for (const id of [name.mine, name.theirs]) if (id !== 0) this.countLinks(files.get(id));
  }

  /** The server's count, with the names that this client has added and removed. */
  countLinks(file: StoredFile): void {
    const { names, files } = this.store;
    const { mine, base } = file;
    const named = names.of(file.id, 'mine').length;
    const elsewhere = Math.max((base?.attr.nlink ?? 0) - names.of(file.id, 'base').length, 0);
    const nlink = named === 0 ? 0 : isStoredDirectory(file) ? (base ?? mine).attr.nlink : named + elsewhere;
    if (nlink === mine.attr.nlink) return;
    file.mine = { ...mine, attr: { ...mine.attr, nlink } };
    files.save(file);
  }

  /** Gives up the changes to the file's data and attributes. */
  revert(file: StoredFile): void {
    const { contents, files } = this.store;
    if (!(file.state & CHANGED_HERE)) return;
    const hasLostData = isEdited(file) && isRegular(file.mine.attr.mode);
    if (hasLostData) this.lost.push(file);
    if (!file.base) return;
    if (hasLostData) contents.discard(file);
    file.mine = file.base = hasLostData ? { ...file.base, sum: '' } : file.base;
    const mustFetch = hasLostData && !(file.state & State.arrived && this.hasArrivedData(file));
    if (mustFetch && file.theirs) file.mine = file.base = { ...file.theirs, sum: '' };
    if (mustFetch) file.theirs = undefined;
    files.save(
      file,
      hasLostData ? State.lacking | (mustFetch ? State.wanted : 0) : 0,
      CHANGED_HERE | (mustFetch ? State.arrived : 0),
    );
  }

  /** Brings back the directories above the name that were removed here. */
  restoreAbove({ dir }: StoredName): void {
    const { names } = this.store;
    for (let at = dir; at !== ROOT && names.of(at, 'mine').length === 0;) {
      const [name] = names.of(at, 'theirs');
      if (name?.mine !== 0 || name.base !== at) return;
      this.undoRemoval(name);
      at = name.dir;
    }
  }

  /** A directory that has got its old place back may now be inside itself, if that place was moved into it here. */
  private breakCycles(): void {
    const { names, files } = this.store;
    const isInsideItself = (id: number): boolean => {
      const seen = new Set<number>();
      let at: number | undefined = id;
      for (; at !== undefined && !seen.has(at); at = names.of(at, 'mine')[0]?.dir) seen.add(at);
      return at === id;
    };
    for (let hasBroken = true; hasBroken;) {
      hasBroken = false;
      for (const name of names.changedBy('mine', 'structural')) {
        const dir = files.find(name.mine);
        if (name.mine === name.theirs || !dir?.base || !isStoredDirectory(dir) || !isInsideItself(dir.id))
          continue;
        this.guardEdits();
        this.giveUp(name);
        hasBroken = true;
      }
    }
  }

  private hasEdits(file: StoredFile | undefined): boolean {
    const name = file && isEdited(file) ? this.reachableNameOf(file.id) : undefined;
    return name !== undefined && holdsWork(name, file);
  }

  /** A program may have been in a directory that the server has made since the last merge. */
  private reachableNameOf(id: number): StoredName | undefined {
    const { names } = this.store;
    const isUnmerged = ({ dir }: StoredName): boolean =>
      names.wayTo(dir, 'theirs')?.some(({ base, theirs }) => base !== theirs) === true;
    return names.wayTo(id, 'mine')?.at(-1) ?? names.of(id, 'mine').find(isUnmerged);
  }

  private editedFiles(): number[] {
    const ids: number[] = [];
    for (const file of this.store.files.listed('changed')) if (this.hasEdits(file)) ids.push(file.id);
    return ids;
  }

  private checkIsKept(kept: Kept): void {
    const { files } = this.store;
    const dropped = (this.edited ?? []).filter((id) => !kept.files.has(id) && !this.hasEdits(files.find(id)));
    if (dropped.length > 0 || [...this.owed.keys()].some((key) => !kept.clashes.has(key)))
      throw new NotYetKept(dropped);
  }

  private async keepAll(dropped: number[], kept: Kept): Promise<void> {
    for (const [key, owed] of this.owed) {
      if (!kept.clashes.has(key)) await this.keep(owed, kept);
      kept.clashes.add(key);
    }
    for (const id of dropped) {
      if (kept.files.has(id)) continue;
      const name = this.reachableNameOf(id);
      const inMount = this.store.names.pathOf(id, 'mine') ?? (name && new Groups(this.store).pathOf(name));
      const path = childPath(this.rootPath, inMount ?? '');
      await this.keep({ kind: 'plain', path, reason: TAKEN_ALONG, tops: [[path, id]] }, kept);
      kept.files.add(id);
    }
  }

  private keep({ kind, path, reason: cause, tops }: Owed, kept: Kept): Promise<void> {
    const isWhole = tops.every(([, id]) => this.isAtHand(id));
    const reason = isWhole
      ? cause
      : `${cause}, and the pin lacked parts of your version, which are left out or zeros`;
    for (const [, file] of this.walk(tops)) if (isEdited(file)) kept.files.add(file.id);
    return this.keeper.keep({ kind, path, reason, files: this.copiesOf(tops) });
  }

  private restore(name: StoredName): void {
    this.undoRemoval(name);
    this.restoreAbove(name);
  }

  private undoRemoval(name: StoredName): void {
    const { names, files } = this.store;
    const file = files.get(name.base);
    names.set(name, { mine: name.base });
    this.countLinks(file);
  }

  private hasArrivedData({ id, theirs }: StoredFile): boolean {
    return theirs?.sum === this.store.blocks.sumOf(-id);
  }

  private isMoveOf({ id }: StoredFile, { base, theirs }: StoredName): boolean {
    return base !== id && theirs !== id;
  }

  private changedIn(dir: number): StoredName[] {
    const { names, files } = this.store;
    return [...names.in(dir)].filter(({ mine, base }) => mine !== base || isEdited(files.find(mine)));
  }

  /** New objects are still delivered, so that the server's repository has this client's commits. */
  private giveUpRepository(repository: number): void {
    const { names, files } = this.store;
    const groups = new Groups(this.store);
    const isOnServer = names.wayTo(repository, 'theirs') !== undefined;
    const edited = [...files.listed('changed')].flatMap((file) =>
      isEdited(file) ? names.of(file.id, 'mine') : [],
    );
    const changed = [...names.changedBy('mine'), ...edited].filter((name) => {
      const found = groups.repositoryOf(name);
      const isNewObject = found?.isObject && name.mine !== 0 && name.base + name.theirs === 0;
      return (
        found?.repository === repository && !(isNewObject && isOnServer && !this.refused.has(repository))
      );
    });
    for (const name of [...changed, ...(isOnServer ? [] : names.of(repository, 'mine'))]) this.giveUp(name);
    for (const name of names.changedBy('theirs'))
      if (name.theirs !== 0 && groups.repositoryOf(name)?.repository === repository) this.restoreAbove(name);
  }

  private *walk(tops: Top[]): Generator<[string, StoredFile]> {
    const { names, files } = this.store;
    for (let due = tops.filter(([, id]) => id !== 0).reverse(), next; (next = due.pop());) {
      const [path, id] = next;
      yield [path, files.get(id)];
      for (const { name, mine } of names.in(id)) if (mine !== 0) due.push([childPath(path, name), mine]);
    }
  }

  private isAtHand(id: number): boolean {
    const { blocks } = this.store;
    for (const [, file] of this.walk([['', id]])) {
      if (file.state & State.lacking) return false;
      for (const { digest } of blocks.rows(file.id)) if (!blocks.isPresent(digest)) return false;
    }
    return true;
  }

  private *copiesOf(tops: Top[]): Generator<KeptFile> {
    for (const [path, file] of this.walk(tops)) {
      const { mode, mtime, link } = file.mine.attr;
      if (!(isRegular(mode) && file.state & State.lacking))
        yield { path, mode, mtime, link, parts: this.partsOf(file) };
    }
  }

  private *partsOf({ id, mine }: StoredFile): Generator<FilePart> {
    const { blocks } = this.store;
    if (!isRegular(mine.attr.mode)) return;
    for (const row of blocks.rows(id)) {
      const data = blocks.load(row);
      if (data) yield { offset: row.at * BLOCK_BYTES, data };
    }
    yield { offset: mine.attr.size, data: undefined };
  }
}
