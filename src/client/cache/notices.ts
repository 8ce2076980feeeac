// Applies what the server reports unasked. A notice says what a name is now, not what happened to it.
import type { NameUpdate } from '../../protocol/messages';
import { isRegular } from '../../protocol/structs';
import type { BlockStore } from './block-store';
import type { Inodes } from './inodes';
import { type Entry, type Node, directoryOf } from './node';
import { isEcho } from './origins';
import { type Tree, rejectImpossibleName } from './tree';
import type { Trust } from './trust';

export class Notices {
  constructor(
    private readonly tree: Tree,
    private readonly inodes: Inodes,
    private readonly blocks: BlockStore,
    private readonly trust: Trust,
  ) {}

  apply(change: NameUpdate): void {
    const parent = this.tree.find(change.dirIno);
    if (change.name === '') {
      if (parent) this.applyToDirectory(parent, change);
      return;
    }
    rejectImpossibleName(change.name);
    const entry = parent?.directory?.entries.get(change.name);
    if (entry?.pending) return this.applyToBase(entry, change);
    const before = entry?.node;
    const isOwn = this.isOwn(entry, change);
    if (parent?.directory && !isOwn && change.state !== 'unknown')
      this.onForeignChange(parent, before, change);
    const after = parent?.directory && this.applyToName(parent, change);
    // The file may be known under another name even if this one is not.
    const node = after ?? this.applyToFile(change);
    // The file that had the name may have moved to a directory that is not watched.
    if (before && before !== node) this.inodes.invalidate(before);
    const written = change.state === 'unknown' ? before : node;
    if (!change.modified || !written || !isRegular(written.attr.mode)) return;
    const isKnown = written.blocks?.isCurrent && written.blocks.isWritten;
    // A write by anybody else would have replaced the mtime that this mount has set, unless times are whole seconds.
    const hasOwnMtime = written.shown?.times && written.attr.ctime.nanoseconds !== 0;
    if (written.pending || (isOwn && isKnown && hasOwnMtime)) return;
    this.blocks.doubt(written, 'tell-kernel');
    if (!isOwn && written === before && change.attr) this.blocks.outdate(written, true);
  }

  /** Call it after missed notices or in a new session. Data stays if the file's times can still vouch for it. */
  invalidateEverything(isAffected?: (node: Node) => boolean): void {
    for (const node of this.tree.allNodes()) {
      if (isAffected?.(node) === false) continue;
      this.inodes.invalidate(node);
      if (!node.directory) continue;
      this.trust.endWatch(node.directory);
      node.directory.packed = undefined;
      for (const entry of node.directory.entries.values()) this.tree.invalidate(entry);
    }
  }

  /** Whether the notice may be just the echo of a change by this mount. */
  private isOwn(entry: Entry | undefined, { attr }: NameUpdate): boolean {
    const node = entry?.node;
    if (!node || !attr) return entry !== undefined && !node && !attr && this.trust.isNameChangedHere(entry);
    return node.attr.ino === attr.ino && isEcho(node, attr, this.trust.isWrittenByOthers(node));
  }

  private onForeignChange(dir: Node, before: Node | undefined, { attr, modified }: NameUpdate): void {
    this.trust.markBusy(dir);
    if (before && before.attr.ino === attr?.ino) {
      if (modified) this.trust.onWrittenByOthers(before);
      return;
    }
    // The directory must now show the server's times, so that programs notice the change.
    if (dir.pending) dir.pending.isMispredicted = true;
    if (!dir.shown?.times) return;
    dir.shown.times = undefined;
    this.trust.dropKernelAttributes(dir);
  }

  /** For a name with journalled changes. Only its base is updated, so programs go on seeing those changes. */
  private applyToBase(entry: Entry, { state, attr }: NameUpdate): void {
    if (state !== 'unknown') this.tree.setBase(entry, attr && this.tree.recordFile(attr, 'tell-kernel'));
  }

  private applyToDirectory(dir: Node, { attr }: NameUpdate): void {
    if (attr) this.tree.recordAttributes(dir, attr, 'tell-kernel');
    else this.inodes.invalidate(dir);
    this.tree.invalidateSpellings(dir);
  }

  private doubt(entry: Entry): void {
    this.tree.invalidate(entry);
    entry.isInDoubt = true;
    if (this.trust.isNameChangedHere(entry)) return;
    entry.isOwn = false;
    if (entry.node) entry.node.ownVersion = undefined;
  }

  private applyToFile({ attr }: NameUpdate): Node | undefined {
    const node = attr && this.tree.find(attr.ino);
    if (!node || node.attr.generation !== attr.generation) return undefined;
    this.tree.recordAttributes(node, attr, 'tell-kernel');
    return node;
  }

  private applyToName(parent: Node, { name, state, attr }: NameUpdate): Node | undefined {
    const { tree, trust } = this;
    const directory = directoryOf(parent);
    const entry = directory.entries.get(name);
    directory.packed?.delete(name);
    if (state === 'absent') {
      directory.undescribed?.delete(name);
      if (entry) tree.setEntry(entry, undefined, 'tell-kernel');
      if (entry && !trust.kernelMayHaveName(entry) && !trust.isNameChangedHere(entry)) tree.remove(entry);
      return undefined;
    }
    if (state === 'unknown' || !attr) {
      trust.expireListing(directory);
      if (entry) this.doubt(entry);
      return undefined;
    }
    // A known file that moved here is followed, so that its path stays right.
    const matters = entry || trust.isComplete(parent) || directory.isBeingListed || tree.find(attr.ino);
    if (!matters) {
      trust.expireListing(directory);
      return undefined;
    }
    const node = tree.recordFile(attr, 'tell-kernel');
    trust.renewAttributesFromNotice(node, directory);
    tree.setSpelledEntry({ parent, name }, node, 'tell-kernel');
    tree.onGrown(parent);
    return node;
  }
}
