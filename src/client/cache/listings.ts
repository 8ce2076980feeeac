// Whole directories: recording the pages of a listing, and giving the names to a program.
import type { Reply } from '../../protocol/operations';
import { type Attr, isDirectory, typeOf } from '../../protocol/structs';
import type { Budget } from './budget';
import { type ListedName, type Node, type Place, directoryOf, isCovered } from './node';
import { PackedNames } from './packed-names';
import { type Tree, rejectImpossibleName } from './tree';
import type { ListingStart, Trust } from './trust';

const STEPS_UP_PER_USE = 16;

/** Carried from one page of a listing to the next. */
export interface ListingProgress {
  readonly start: ListingStart;
  readonly startSequence: number;
  /** Names that earlier listings gave without attributes, and this one has not come to. */
  readonly unmentioned: Set<string>;
}

export class Listings {
  /** Ancestors that `onUsed` has marked as used within its last few calls. */
  private readonly justUsed = new Set<Node>();
  private usesOfJustUsed = 0;

  constructor(
    private readonly tree: Tree,
    private readonly trust: Trust,
    private readonly budget: Budget,
  ) {}

  onOpened(dir: Node): void {
    directoryOf(dir).readers++;
  }

  onClosed(dir: Node): void {
    const directory = directoryOf(dir);
    // Eviction skips an open directory, so put it back into the budget.
    if (--directory.readers === 0 && directory.entries.size > 0) this.budget.charge(dir);
  }

  /** Whether the cache may hold a whole directory of this many names. */
  hasRoomFor(entries: number): boolean {
    return entries <= this.budget.entriesPerDirectory;
  }

  onFetchStarted(dir: Node): void {
    const directory = directoryOf(dir);
    directory.isBeingListed = true;
    directory.isOversized = false;
    directory.packed = undefined;
  }

  onFetchEnded(dir: Node): void {
    directoryOf(dir).isBeingListed = false;
    this.budget.charge(dir);
  }

  /** `earlier` is what this returned for the previous page. */
  recordPage(dir: Node, page: Reply<'list'>, sentAt: number, earlier?: ListingProgress): ListingProgress {
    const { tree, trust } = this;
    const directory = directoryOf(dir);
    trust.renewWatch(directory, sentAt, page.ttl);
    const progress = earlier ?? {
      start: trust.startListing(directory),
      startSequence: tree.sequence,
      unmentioned: new Set(directory.undescribed?.keys()),
    };
    tree.recordAttributes(dir, page.dirAttr, 'tell-kernel', sentAt);
    for (const { name, ino, type, attr } of page.entries) {
      rejectImpossibleName(name);
      progress.unmentioned.delete(name);
      const node = attr && tree.recordFile(attr, 'tell-kernel', sentAt);
      const entry = node && tree.setEntry({ parent: dir, name }, node, 'tell-kernel');
      if (entry?.node || isCovered({ parent: dir, name })) continue;
      const position = directory.entries.get(name)?.position ?? ++directory.lastPosition;
      (directory.undescribed ??= new Map()).set(name, { name, ino, type: typeOf(type), position });
      trust.onNamesChanged(dir);
    }
    if (page.done) {
      this.removeUnmentioned(dir, progress);
      trust.completeListing(directory, progress.start);
    }
    return progress;
  }

  /** Records a page of an oversized directory. Only its latest names are kept, so it never counts as complete. */
  recordPassingPage(dir: Node, page: Reply<'list'>, sentAt: number): void {
    const { tree } = this;
    const directory = directoryOf(dir);
    const packed = (directory.packed ??= new PackedNames());
    this.trust.renewWatch(directory, sentAt, page.ttl);
    this.trust.expireListing(directory);
    tree.recordAttributes(dir, page.dirAttr, 'tell-kernel', sentAt);
    for (const { name, attr } of page.entries) {
      rejectImpossibleName(name);
      packed.delete(name);
      if (!attr || isCovered({ parent: dir, name })) continue;
      const entry = directory.entries.get(name);
      if (entry?.node?.kernelReferences === 0 && !entry.node.directory) tree.remove(entry);
      // A name may be packed only if every change to its file comes as a notice about this very name.
      const standsAlone = attr.nlink === 1 && !isDirectory(attr.mode) && !dir.ignoresCase;
      if (standsAlone && !directory.entries.has(name) && !tree.find(attr.ino)) packed.add(name, attr, sentAt);
      else this.recordAsLatest({ parent: dir, name }, attr, sentAt);
    }
    packed.keepLatest(this.budget.packedNamesPerDirectory);
    tree.onGrown(dir);
  }

  /**
   * Marks the directory and its ancestors as just used. In a deep tree several calls share one pass over the ancestors,
   * or a walk would take time quadratic in the depth.
   */
  onUsed(dir: Node): void {
    const { justUsed } = this;
    this.budget.charge(dir);
    for (let above = dir.parent; above && !justUsed.has(above); above = above.parent) {
      this.budget.charge(above);
      justUsed.add(above);
    }
    if (++this.usesOfJustUsed * STEPS_UP_PER_USE < justUsed.size) return;
    justUsed.clear();
    this.usesOfJustUsed = 0;
  }

  /** The cached names, whatever their age. */
  namesIn(dir: Node): ListedName[] {
    const { entries, undescribed } = directoryOf(dir);
    this.onUsed(dir);
    const names = [...(undescribed?.values() ?? [])];
    for (const { name, node, unlisted, position } of entries.values()) {
      if (node && !unlisted) names.push({ name, ino: node.shownIno, type: typeOf(node.attr.mode), position });
    }
    return names.sort((a, b) => a.position - b.position);
  }

  /** Records the name as the newest, because the oldest are evicted first and it is likely to be looked up next. */
  private recordAsLatest(place: Place, attr: Attr, sentAt: number): void {
    const { entries } = directoryOf(place.parent);
    const entry = this.tree.setEntry(place, this.tree.recordFile(attr, 'tell-kernel', sentAt), 'tell-kernel');
    if (entries.delete(place.name)) entries.set(place.name, entry);
  }

  /** Removes the names that neither the finished listing nor any later reply or notice has mentioned. */
  private removeUnmentioned(dir: Node, { start, startSequence, unmentioned }: ListingProgress): void {
    const { tree, trust } = this;
    const { entries, undescribed } = directoryOf(dir);
    for (const name of unmentioned) undescribed?.delete(name);
    for (const entry of entries.values()) {
      if (entry.heardAt > startSequence || entry.pending) continue;
      const absent = !undescribed?.has(entry.name);
      if (absent && !entry.node && trust.kernelMayHaveName(entry)) {
        trust.renewAbsenceByListing(entry, start);
      } else if (absent && dir.ignoresCase && entry.node?.kernelReferences) {
        // The entry stays, because a program may be using the file under another spelling.
        entry.unlisted = true;
        trust.expireName(entry);
      } else if (absent || !entry.node) {
        tree.remove(entry);
      } else {
        undescribed?.delete(entry.name);
        tree.invalidate(entry);
      }
    }
  }
}
