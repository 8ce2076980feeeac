// Brings the server's changes into the trees `base` and `mine`. Whatever clashes with a change of this client is first
// set aside as a conflict. What is left to do on either side then concerns different names and files.
import {
  CHANGED_HERE,
  type PinStore,
  State,
  type StoredFile,
  type StoredName,
  isStoredDirectory,
  latestOf,
  printOf,
} from '../pin-store/pin-store';
import { type Clash, Clashes, keyOf } from './clashes';
import { GivingWay, type Keeper } from './giving-way';
import { Groups } from './groups';
import type { Layout } from './layout';
import { attributePrintsOf, combine, isEdited, isRewritten, sameContent } from './versions';

export interface MergeListener extends Keeper {
  /** The file has the server's new data now. */
  onRewritten(file: StoredFile): void;
}

export class Merge {
  private readonly givingWay: GivingWay;

  constructor(
    private readonly store: PinStore,
    private readonly layout: Layout,
    rootPath: string,
    private readonly listener: MergeListener,
  ) {
    this.givingWay = new GivingWay(store, layout, rootPath, listener);
  }

  get isDue(): boolean {
    const { names, files } = this.store;
    return (
      names.hasChanges('theirs') || files.hasAny('arrived') || this.store.hasDoubts || this.hasUnfetchedClash
    );
  }

  /** Programs must change nothing in the store meanwhile. */
  async run(): Promise<void> {
    let rewritten: StoredFile[] = [];
    await this.givingWay.inOneStep(
      () => {
        this.settleClashes();
        rewritten = this.takeNews();
      },
      () => this.layout.arrange(),
    );
    for (const file of rewritten) this.listener.onRewritten(file);
  }

  /** The server will not take the change at this name. */
  giveUp(place: StoredName, reason: string): Promise<void> {
    return this.refusing((groups) => this.refuse(this.store.names.at(place.dir, place.name), reason, groups));
  }

  /** The server will take no change. What was set on a directory that it has is dropped, or each would be kept whole. */
  giveUpAll(reason: string): Promise<void> {
    const { names, files } = this.store;
    const isChangedFile = (file: StoredFile | undefined): boolean =>
      file !== undefined && (file.state & CHANGED_HERE) !== 0 && !isStoredDirectory(file);
    return this.refusing((groups) => {
      const changed = [...files.listed('changed')];
      const ofFiles = changed.filter(isChangedFile).flatMap(({ id }) => names.of(id, 'mine'));
      // The outermost go first, and removals last. So a new tree or a move makes one conflict.
      const places = [...names.changedBy('mine'), ...ofFiles]
        .map((name) => ({ name, path: groups.pathOf(name) }))
        .sort((a, b) => +(a.name.mine === 0) - +(b.name.mine === 0) || a.path.length - b.path.length);
      for (const place of places) {
        const name = names.at(place.name.dir, place.name.name);
        if (name.mine !== name.base || isChangedFile(files.find(name.mine)))
          this.refuse(name, reason, groups);
      }
      for (const { id } of changed.filter(isStoredDirectory)) this.givingWay.revert(files.get(id));
    });
  }

  private refusing(work: (groups: Groups) => void): Promise<void> {
    const { store, givingWay } = this;
    return givingWay.inOneStep(() => work(new Groups(store))).finally(() => givingWay.refused.clear());
  }

  private refuse(name: StoredName, reason: string, groups: Groups): void {
    const { store, givingWay } = this;
    // The mount's root has no name to keep a conflict under.
    if (name.name === '') return givingWay.revert(store.files.get(name.dir));
    const clash = new Clashes(store, groups).around(name, reason);
    if (clash.kind === 'repository') givingWay.refused.add(clash.dir);
    givingWay.settle(clash, groups);
    givingWay.giveUp(name);
  }

  /** The server has rewritten a file that was edited here, and its version cannot be had for now. */
  private get hasUnfetchedClash(): boolean {
    const { files } = this.store;
    if (!files.hasAny('wanted')) return false;
    for (const file of files.listed('changed')) if (isEdited(file) && isRewritten(file)) return true;
    return false;
  }

  /** Settling one may bring another to light. */
  private settleClashes(): void {
    const settled = new Set<string>();
    for (let before = -1; settled.size > before && (this.store.hasChanges || this.store.hasDoubts);) {
      const groups = new Groups(this.store);
      before = settled.size;
      for (const clash of this.findClashes(groups))
        if (!settled.has(keyOf(clash)) && this.givingWay.settle(clash, groups)) settled.add(keyOf(clash));
    }
  }

  private findClashes(groups: Groups): Clash[] {
    const { store } = this;
    const gone = this.spreadRemovals(groups);
    for (const file of store.files.listed('arrived')) {
      this.dismissVersion(file);
      this.dismissAttributes(file);
    }
    for (const name of store.names.changedBy('theirs')) this.dismissName(name, groups);
    // This client may have removed the directory itself, as the link failed.
    return new Clashes(store, groups).find(gone.filter((dir) => store.names.of(dir, 'base').length > 0));
  }

  /**
   * The server names only the top of a tree that it has removed. Where this client has changed something below, each
   * name there is marked as removed too. Returns those directories.
   */
  private spreadRemovals(groups: Groups): number[] {
    const { names, files } = this.store;
    const isGone = (id: number): boolean =>
      isStoredDirectory(files.find(id)) && names.of(id, 'theirs').length === 0;
    const due = [...names.changedBy('theirs')].filter(({ base }) => isGone(base));
    const changed = due.length > 0 ? this.directoriesWithChanges() : new Set();
    const gone: number[] = [];
    for (let name; (name = due.pop());) {
      if (!changed.has(name.base)) continue;
      for (const below of names.in(name.base)) {
        const now = names.set(below, { theirs: 0 });
        if (isGone(below.base)) due.push(now);
      }
      // git removes a directory of objects once it is empty, and makes it again for the next.
      const isRemade =
        name.mine === name.base && groups.repositoryOf(name)?.isObject && names.wayTo(name.dir, 'theirs');
      if (isRemade) names.set(name, { base: name.theirs });
      else if (names.of(name.base, 'mine').every(({ base }) => base === name?.base)) gone.push(name.base);
    }
    return gone;
  }

  private directoriesWithChanges(): Set<number> {
    const { names, files } = this.store;
    const found = new Set<number>();
    const addWithAbove = (dir: number | undefined): void => {
      for (
        let at = dir;
        at !== undefined && !found.has(at);
        at = (names.of(at, 'base')[0] ?? names.of(at, 'mine')[0])?.dir
      )
        found.add(at);
    };
    for (const { dir, mine } of names.changedBy('mine')) for (const id of [dir, mine]) addWithAbove(id);
    for (const file of files.listed('changed'))
      for (const { dir } of names.of(file.id, 'base')) addWithAbove(dir);
    return found;
  }

  /** A version is no news if this client has written it: before the link failed, or by coincidence. */
  private dismissVersion(file: StoredFile): void {
    const { theirs, base, mine } = file;
    const print = printOf(theirs);
    if (!theirs || !base || print === undefined || !isRewritten(file)) return;
    if (!this.store.mayHaveLeft(file.id, print) && !(isEdited(file) && sameContent(theirs, mine))) return;
    const { size, mtime } = theirs.attr;
    file.base = { attr: { ...base.attr, size, mtime }, sum: theirs.sum, xattrs: base.xattrs };
    // The server's version may differ from the old one in any block, so none can be copied from it.
    this.store.blocks.markAllAsMine(file.id);
    this.store.files.save(file, State.edited);
  }

  /** Attributes that an unanswered change of this client has left must not undo its later ones. */
  private dismissAttributes(file: StoredFile): void {
    const { id, theirs, base } = file;
    if (!theirs || !base || !this.store.isInDoubt(id)) return;
    const prints = attributePrintsOf(theirs);
    const { mode, uid, gid, accessAcl, defaultAcl, mtime } = theirs.attr;
    const hasOwnRights = this.store.mayHaveLeft(id, prints.rights);
    // Where the data is unknown, the mtime shows whether the server has rewritten it.
    const hasOwnMtime = this.store.mayHaveLeft(id, prints.mtime) && !isRewritten(file);
    if (!hasOwnRights && !hasOwnMtime) return;
    file.base = {
      attr: {
        ...base.attr,
        ...(hasOwnRights && { mode, uid, gid, accessAcl, defaultAcl }),
        ...(hasOwnMtime && { mtime }),
      },
      sum: base.sum,
      xattrs: hasOwnRights ? theirs.xattrs : base.xattrs,
    };
    this.store.files.save(file, State.retouched);
  }

  /** Leaves only the names at which the server has something that this client has not seen, and must not overwrite. */
  private dismissName(name: StoredName, groups: Groups): void {
    const { store } = this;
    const { names, files } = store;
    const [mine, base, theirs] = [name.mine, name.base, name.theirs].map((id) => files.find(id));
    const latest = theirs && latestOf(theirs);
    const print = printOf(latest);
    const isOwn = store
      .doubtsAt(name)
      .some((doubt) => doubt.print === print && (!isStoredDirectory(theirs) || doubt.file === name.theirs));
    if (isOwn) return this.takeAsKnown(name, theirs);
    if (mine === theirs || (mine === base && !isEdited(mine))) return;
    if (
      theirs &&
      (groups.repositoryOf(name)?.isObject
        ? !isStoredDirectory(theirs)
        : groups.isRefreshedIndex(name, 'mine'))
    )
      return this.givingWay.takeTheirs(name);
    // Only a file that nothing else rests on can be taken for another with the same content.
    const isNew =
      theirs !== undefined && !isStoredDirectory(theirs) && names.of(theirs.id, 'base').length === 0;
    const isSame = isNew && (sameContent(latest, base?.base) || sameContent(latest, mine?.mine));
    const wasMoved = mine === base && names.of(name.base, 'theirs').length > 0;
    if ((isSame && !wasMoved) || groups.isRefreshedIndex(name, 'theirs')) this.takeAsKnown(name, theirs);
  }

  /**
   * What the server has at the name is no news. A file that is new to this client may have been seen half written, and
   * must not count as rewritten since then.
   */
  private takeAsKnown(name: StoredName, theirs: StoredFile | undefined): void {
    const { names } = this.store;
    const isNew = theirs && names.of(theirs.id, 'base').length + names.of(theirs.id, 'mine').length === 0;
    if (isNew && (theirs.state & (State.arrived | CHANGED_HERE)) === State.arrived) this.takeVersion(theirs);
    names.set(name, { base: name.theirs });
  }

  /** Returns the files that have new data. */
  private takeNews(): StoredFile[] {
    const { store } = this;
    const { names, files } = store;
    const moved = new Set<number>();
    // A file that was edited and then removed here comes back as the server has it.
    for (const file of files.listed('changed'))
      if (
        isEdited(file) &&
        names.of(file.id, 'mine').length === 0 &&
        names.of(file.id, 'theirs').some(({ base }) => base !== file.id)
      )
        this.givingWay.revert(file);
    for (const name of names.changedBy('theirs')) {
      const file = files.find(name.theirs);
      if (name.mine !== name.theirs && isEdited(files.find(name.mine))) this.givingWay.guardEdits();
      names.set(name, { mine: name.theirs, base: name.theirs });
      if (file) this.layout.onPlaced(files.get(name.dir), file);
      // A mirrored change may have seemed to remove a file that the server had moved away.
      for (const each of [file, files.find(name.mine)])
        if (each && (each.mine !== each.base || each.mine.attr.nlink === 0)) moved.add(each.id);
    }
    const rewritten: StoredFile[] = [];
    for (const file of files.listed('arrived')) if (this.takeVersion(file)) rewritten.push(file);
    for (const id of moved) this.givingWay.countLinks(files.get(id));
    store.clearDoubts();
    return rewritten;
  }

  /** Returns whether the file has new data. */
  private takeVersion(file: StoredFile): boolean {
    const { blocks, contents, files } = this.store;
    contents.fold(file);
    const { mine, base, theirs } = file;
    if (!base || !theirs) {
      files.save(file, 0, State.arrived);
      return false;
    }
    const keepsData = isEdited(file) && !isRewritten(file);
    if (isEdited(file) && !keepsData) this.givingWay.guardEdits();
    const hasNewData =
      !keepsData && !isStoredDirectory(file) && theirs.sum !== '' && !sameContent(mine, theirs);
    if (hasNewData) blocks.takeArrived(file.id);
    else blocks.removeFrom(-file.id, 0);
    if (!keepsData) file.state &= ~State.edited;
    file.mine = file.state & CHANGED_HERE ? combine(mine, base, theirs, keepsData) : theirs;
    file.base = theirs;
    file.theirs = undefined;
    files.save(file, 0, State.arrived | (hasNewData ? State.lacking : 0));
    if (mine.attr.nlink !== base.attr.nlink) this.givingWay.countLinks(file);
    return hasNewData;
  }
}
