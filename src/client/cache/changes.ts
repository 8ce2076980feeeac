// Applies what the server reports unasked.
import { ProtocolError } from '../../protocol/errors';
import type { Change } from '../../protocol/messages';
import { isRegular, isValidName } from '../../protocol/structs';
import { LIMITS } from '../../protocol/limits';
import type { Directory, Node } from './node';
import type { Tree } from './tree';

/** Some file systems, such as exFAT, limit names to 255 characters rather than bytes. */
const MAX_LISTED_NAME_BYTES = 4 * LIMITS.nameBytes;

export function checkedName(name: string): string {
  if (isValidName(name) && name.length <= MAX_LISTED_NAME_BYTES) return name;
  throw new ProtocolError('a file has an impossible name');
}

export function applyChange(tree: Tree, change: Change): void {
  const parent = tree.find(change.dirIno);
  const directory = parent?.directory;
  if (change.name === '') {
    if (parent && change.attr) tree.refresh(parent, change.attr, 0, 'server');
    else if (parent) tree.inodes.doubt(parent);
    if (parent) tree.doubtSpellings(parent);
    return;
  }
  checkedName(change.name);
  const before = directory?.entries.get(change.name)?.node;
  const after = directory && parent ? applyToName(tree, parent, directory, change) : undefined;
  // The file may be known under another name even if this one is not.
  const node = after ?? (change.attr && applyToFile(tree, change));
  if (before && before !== node) {
    // It may have gone where nothing watches it.
    tree.inodes.doubt(before);
  }
  const written = change.state === 'unknown' ? before : node;
  if (change.modified && written && isRegular(written.attr.mode)) tree.inodes.dropData(written, 'server');
}

function applyToFile(tree: Tree, { attr }: Change): Node | undefined {
  const node = attr && tree.find(attr.ino);
  if (!node || node.attr.generation !== attr.generation) return undefined;
  tree.refresh(node, { ...attr, ttl: 0 }, 0, 'server');
  return node;
}

function applyToName(
  tree: Tree,
  parent: Node,
  directory: Directory,
  { name, state, attr }: Change,
): Node | undefined {
  const now = performance.now();
  const entry = directory.entries.get(name);
  if (state === 'absent') {
    directory.opaque?.delete(name);
    if (entry) tree.setEntry(parent, name, undefined, directory.watchedUntil, 'server');
    if (entry && entry.kernelUntil <= now) tree.remove(entry);
    return undefined;
  }
  if (state === 'unknown' || !attr) {
    tree.doubtListing(directory);
    if (entry) tree.doubt(entry);
    return undefined;
  }
  // A known file that moved here is followed, so that its path stays right.
  if (!entry && directory.completeUntil <= now && !directory.listing && !tree.find(attr.ino))
    return undefined;
  const ttl = Math.max(Math.min(attr.ttl, directory.watchedUntil - now), 1);
  const node = tree.absorb({ ...attr, ttl }, now, 'server');
  tree.setSpelledEntry(parent, name, node, directory.watchedUntil, 'server');
  tree.budget.charge(parent);
  return node;
}

/** After missed changes or a new session. Data of settled files stays, if their attributes prove the same. */
export function doubtEverything(tree: Tree): void {
  for (const node of tree.allNodes()) {
    tree.inodes.doubt(node);
    if (!node.directory) continue;
    tree.doubtListing(node.directory);
    node.directory.watchedUntil = 0;
    for (const entry of node.directory.entries.values()) tree.doubt(entry);
  }
}
