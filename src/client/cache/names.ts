// Single names: answering a lookup, and recording what the server replied to one or to a change.
import { FsError } from '../../protocol/errors';
import type { Reply } from '../../protocol/operations';
import { type Attr, RenameFlag } from '../../protocol/structs';
import type { Budget } from './budget';
import { type Entry, type Node, type Place, directoryOf, isCovered, lastKnownAt } from './node';
import { onChangedHere } from './origins';
import type { Tree } from './tree';
import type { Trust } from './trust';

const LOOKUPS_BETWEEN_PRUNING = 16384;

/** What to tell the kernel of a name: `node` if there is one, else whatever `entry` leads to by then. */
export interface Found {
  entry?: Entry;
  node?: Node;
  /** The server keeps the file reachable for a moment, though the name may already lead to another. */
  isHeld?: boolean;
}

/** The node is what was made, even if the name has changed again by the time the kernel is told. */
export interface Made extends Found {
  node: Node;
}

/** What the outcome of a rename describes. */
interface Renamed {
  file: Attr;
  dir: Attr;
  newDir: Attr;
  displaced: Attr | undefined;
}

export class Names {
  constructor(
    private readonly tree: Tree,
    private readonly trust: Trust,
    private readonly budget: Budget,
  ) {}

  /** Undefined if the server has to be asked. */
  lookup(place: Place): Entry | undefined {
    const { tree, trust } = this;
    const { parent, name } = place;
    const directory = directoryOf(parent);
    // A directory in constant use is never evicted, so its misses would pile up.
    if (++directory.lookups % LOOKUPS_BETWEEN_PRUNING === 0)
      for (const entry of directory.entries.values()) if (!entry.node) tree.remove(entry);
    if (!trust.mayAnswerLookups(parent)) return undefined;
    let entry = this.unpack(place) ?? directory.entries.get(name);
    if (!entry && !parent.ignoresCase && trust.isKnownAbsent(parent, name)) {
      entry = tree.setEntry(place, undefined, 'kernel-knows');
      trust.renewAbsence(entry);
    }
    if (!entry || !trust.isFreshName(entry)) return undefined;
    this.budget.charge(parent);
    return entry;
  }

  recordLookup(place: Place, { ttl, attr }: Reply<'lookup'>, sentAt: number, holds: boolean): Found {
    if (isCovered(place)) return { entry: directoryOf(place.parent).entries.get(place.name) };
    const node = attr && this.tree.recordFile(attr, 'kernel-knows', sentAt);
    this.trust.renewWatch(directoryOf(place.parent), sentAt, ttl);
    const entry = this.tree.setSpelledEntry(place, node, 'kernel-knows');
    if (entry.node !== node) throw new FsError('ELOOP');
    this.tree.onGrown(place.parent, entry);
    // The kernel must get the held file, even if a notice replaces it before the reply is written.
    return holds && node ? { entry, node, isHeld: true } : { entry };
  }

  recordMade(place: Place, file: Attr, dir: Attr, sentAt: number): Made {
    const node = this.tree.recordFile(file, 'kernel-knows', sentAt);
    return { node, entry: this.recordName(place, node, dir, sentAt) };
  }

  recordMadeUnnamed(attr: Attr, sentAt: number): Made {
    return { node: this.tree.recordFile(attr, 'kernel-knows', sentAt) };
  }

  /** Call it after `recordMade`. `isEmpty`: the directory was still empty when the server began to watch it. */
  recordNewDirectory(node: Node, isEmpty: boolean, sentAt: number): void {
    const { trust } = this;
    const { directory } = node;
    trust.onChangedHere(node);
    if (!directory || !isEmpty) return;
    trust.renewWatch(directory, sentAt, node.attr.ttl);
    trust.completeListing(directory, trust.startListing(directory));
  }

  recordRemoval(place: Place, file: Attr | undefined, dir: Attr, sentAt: number): void {
    if (file) this.recordLostName(file);
    this.recordName(place, undefined, dir, sentAt);
  }

  recordRename(from: Place, to: Place, flags: number, renamed: Renamed, sentAt: number): void {
    const { tree, trust } = this;
    const { file: attr, dir, newDir, displaced } = renamed;
    // Renaming one name of a file onto another of its names leaves both.
    const bothStay = displaced !== undefined && (flags & RenameFlag.exchange || displaced.ino === attr.ino);
    const moved = tree.recordFile(attr, 'kernel-knows', sentAt);
    const atSource = bothStay ? tree.recordFile(displaced, 'kernel-knows', sentAt) : undefined;
    if (displaced && !bothStay) this.recordLostName(displaced);
    // The kernel moves the inodes that it believed to have these names, which are not always the ones moved.
    const kernelMovedAnother =
      lastKnownAt(from) !== moved || (bothStay && (lastKnownAt(to) !== atSource || atSource === moved));
    const kernelMayHaveMovedAnother = !trust.kernelAgreesOn(from) || (bothStay && !trust.kernelAgreesOn(to));

    // A reference keeps each node alive while it is between names.
    const moving = atSource ? [moved, atSource] : [moved];
    for (const node of moving) tree.addKernelReference(node);
    this.recordName(to, undefined, newDir, sentAt);
    const source = this.recordName(from, atSource, dir, sentAt);
    const destination = this.recordName(to, moved, newDir, sentAt);
    for (const node of moving) tree.dropKernelReferences(node, 1);

    for (const entry of [source, destination]) {
      if (kernelMovedAnother) trust.forceKernelToDropName(entry, 'detach');
      else if (kernelMayHaveMovedAnother) trust.forceKernelToDropName(entry, 'revalidate');
      if (entry.node && from.parent !== to.parent) trust.onKernelMovedName(entry);
    }
  }

  /** The kernel answers ESTALE by looking the whole path up again, and that must reach the server. */
  recordStalePath(node: Node): void {
    if (node.lastParent) this.trust.markVolatile(node.lastParent);
    this.trust.expireAttributes(node);
    for (let step: Node | undefined = node; step; step = step.parent) {
      for (const entry of step.entries) this.trust.expireName(entry);
    }
  }

  /** A name that was thought absent turned out to be taken. */
  recordTakenName({ parent }: Place): void {
    this.trust.markVolatile(parent);
  }

  private unpack(place: Place): Entry | undefined {
    const { tree } = this;
    const found = directoryOf(place.parent).packed?.take(place.name);
    // If the file has a node already, that is newer than the packed record.
    if (
      !found ||
      !this.trust.isFreshAnswer(place.parent, found.sentAt, found.attr.ttl) ||
      tree.find(found.attr.ino)
    )
      return undefined;
    const entry = tree.setEntry(
      place,
      tree.recordFile(found.attr, 'tell-kernel', found.sentAt),
      'tell-kernel',
    );
    this.trust.limitNameToItsFile(entry);
    tree.onGrown(place.parent, entry);
    return entry;
  }

  private recordName(place: Place, node: Node | undefined, dir: Attr, sentAt: number): Entry {
    const { tree, trust } = this;
    const { parent } = place;
    tree.recordAttributes(parent, dir, 'kernel-knows', sentAt);
    tree.invalidateSpellings(parent);
    trust.renewWatch(directoryOf(parent), sentAt, dir.ttl);
    return tree.setOwnEntry(place, node);
  }

  private recordLostName(attr: Attr): void {
    const node = this.tree.find(attr.ino);
    if (!node) return;
    this.tree.recordAttributes(node, attr, 'kernel-knows');
    onChangedHere(node);
    if (attr.nlink === 0) this.tree.retire(node);
    this.trust.shortenAttributes(node);
  }
}
