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
  /** Directories above those in use, which were put last in line within the last few uses. */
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
    // It may have been passed over for eviction while it was open.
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

  /** `earlier` is what the page before returned. */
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

  /** For a directory that is too large to hold whole. Its names are known for a while, but never all of them. */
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
      // Only notices about this very name could tell of a change to such a file.
      const standsAlone = attr.nlink === 1 && !isDirectory(attr.mode) && !dir.ignoresCase;
      if (standsAlone && !directory.entries.has(name) && !tree.find(attr.ino)) packed.add(name, attr, sentAt);
      else this.recordAsLatest({ parent: dir, name }, attr, sentAt);
    }
    packed.keepLatest(this.budget.packedNamesPerDirectory);
    tree.onGrown(dir);
  }

  /**
   * Puts it, and the directories above it, last in line for eviction. In a deep tree the way up is shared by
   * several uses, or a walk would take time by the square of the depth.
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

  /** The names as they were last heard of. */
  namesIn(dir: Node): ListedName[] {
    const { entries, undescribed } = directoryOf(dir);
    this.onUsed(dir);
    const names = [...(undescribed?.values() ?? [])];
    for (const { name, node, unlisted, position } of entries.values()) {
      if (node && !unlisted) names.push({ name, ino: node.shownIno, type: typeOf(node.attr.mode), position });
    }
    return names.sort((a, b) => a.position - b.position);
  }

  /** The oldest names are evicted first, and this one is likely to be looked up next. */
  private recordAsLatest(place: Place, attr: Attr, sentAt: number): void {
    const { entries } = directoryOf(place.parent);
    const entry = this.tree.setEntry(place, this.tree.recordFile(attr, 'tell-kernel', sentAt), 'tell-kernel');
    if (entries.delete(place.name)) entries.set(place.name, entry);
  }

  /** What neither the listing nor a later change mentioned is absent. */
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
        // A program may be inside it, under another spelling.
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
