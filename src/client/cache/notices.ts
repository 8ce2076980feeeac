// Applies what the server reports unasked. A notice says what a name is now, not what happened to it.
import type { Change } from '../../protocol/messages';
import { isRegular } from '../../protocol/structs';
import type { Contents } from './contents';
import type { Inodes } from './inodes';
import { type Node, directoryOf } from './node';
import { type Tree, rejectImpossibleName } from './tree';
import type { Trust } from './trust';

export class Notices {
  constructor(
    private readonly tree: Tree,
    private readonly inodes: Inodes,
    private readonly contents: Contents,
    private readonly trust: Trust,
  ) {}

  apply(change: Change): void {
    const parent = this.tree.find(change.dirIno);
    if (change.name === '') {
      if (parent) this.applyToDirectory(parent, change);
      return;
    }
    rejectImpossibleName(change.name);
    const before = parent?.directory?.entries.get(change.name)?.node;
    const after = parent?.directory && this.applyToName(parent, change);
    // The file may be known under another name even if this one is not.
    const node = after ?? this.applyToFile(change);
    // It may have gone where nothing watches it.
    if (before && before !== node) this.inodes.invalidate(before);
    const written = change.state === 'unknown' ? before : node;
    if (change.modified && written && isRegular(written.attr.mode))
      this.contents.drop(written, 'tell-kernel');
  }

  /** After missed changes or a new session. Data stays if the file's times can still vouch for it. */
  invalidateEverything(): void {
    for (const node of this.tree.allNodes()) {
      this.inodes.invalidate(node);
      if (!node.directory) continue;
      this.trust.endWatch(node.directory);
      node.directory.packed = undefined;
      for (const entry of node.directory.entries.values()) this.tree.invalidate(entry);
    }
  }

  private applyToDirectory(dir: Node, { attr }: Change): void {
    if (attr) this.tree.recordAttributes(dir, attr, 'tell-kernel');
    else this.inodes.invalidate(dir);
    this.tree.invalidateSpellings(dir);
  }

  private applyToFile({ attr }: Change): Node | undefined {
    const node = attr && this.tree.find(attr.ino);
    if (!node || node.attr.generation !== attr.generation) return undefined;
    this.tree.recordAttributes(node, attr, 'tell-kernel');
    return node;
  }

  private applyToName(parent: Node, { name, state, attr }: Change): Node | undefined {
    const { tree, trust } = this;
    const directory = directoryOf(parent);
    const entry = directory.entries.get(name);
    directory.packed?.delete(name);
    if (state === 'absent') {
      directory.undescribed?.delete(name);
      if (entry) tree.setEntry(entry, undefined, 'tell-kernel');
      if (entry && !trust.kernelMayHaveName(entry)) tree.remove(entry);
      return undefined;
    }
    if (state === 'unknown' || !attr) {
      trust.expireListing(directory);
      if (entry) tree.invalidate(entry);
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
