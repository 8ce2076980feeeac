// Whole directories: recording the pages of a listing, and giving the names to a program.
import type { Reply } from '../../protocol/operations';
import { typeOf } from '../../protocol/structs';
import type { Budget } from './budget';
import { type ListedName, type Node, directoryOf } from './node';
import { type Tree, rejectImpossibleName } from './tree';
import type { ListingStart, Trust } from './trust';

/** Carried from one page of a listing to the next. */
export interface ListingProgress {
  readonly start: ListingStart;
  readonly startSequence: number;
}

export class Listings {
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

  onFetchStarted(dir: Node): void {
    directoryOf(dir).isBeingListed = true;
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
    const progress = earlier ?? { start: trust.startListing(directory), startSequence: tree.sequence };
    if (!earlier) directory.undescribed = undefined;
    tree.recordAttributes(dir, page.dirAttr, 'tell-kernel', sentAt);
    for (const { name, ino, type, attr } of page.entries) {
      rejectImpossibleName(name);
      const node = attr && tree.recordFile(attr, 'tell-kernel', sentAt);
      const entry = node && tree.setEntry({ parent: dir, name }, node, 'tell-kernel');
      if (!entry?.node) (directory.undescribed ??= new Map()).set(name, { name, ino, type: typeOf(type) });
    }
    if (page.done) {
      this.removeUnmentioned(dir, progress);
      trust.completeListing(directory, progress.start);
    }
    return progress;
  }

  /** The names as they were last heard of. */
  namesIn(dir: Node): ListedName[] {
    const { entries, undescribed } = directoryOf(dir);
    for (let step: Node | undefined = dir; step; step = step.parent) this.budget.charge(step);
    const names = [...(undescribed?.values() ?? [])];
    for (const { name, node, unlisted } of entries.values()) {
      if (node && !unlisted) names.push({ name, ino: node.attr.ino, type: typeOf(node.attr.mode) });
    }
    return names;
  }

  /** What neither the listing nor a later change mentioned is absent. */
  private removeUnmentioned(dir: Node, { start, startSequence }: ListingProgress): void {
    const { tree, trust } = this;
    const { entries, undescribed } = directoryOf(dir);
    for (const entry of entries.values()) {
      if (entry.heardAt > startSequence) continue;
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
