// Views of a tree, as given by the snapshot call, that leave out what two trees need not share.
import { writesBack } from '../../support/client.mjs';

/** The tree without the named attributes. */
export function without(tree, ...unwanted) {
  const strip = (entry) =>
    Object.fromEntries(Object.entries(entry).filter(([key]) => !unwanted.includes(key)));
  return Object.fromEntries(Object.entries(tree).map(([path, entry]) => [path, strip(entry)]));
}

/** The tree with each inode number replaced by the first path that has it, which keeps hard links visible. */
export function withNamedInodes(tree) {
  const firstPaths = new Map();
  const name = ([path, entry]) => {
    if (!firstPaths.has(entry.ino)) firstPaths.set(entry.ino, path);
    return [path, { ...entry, ino: firstPaths.get(entry.ino) }];
  };
  return Object.fromEntries(Object.entries(tree).map(name));
}

/** What a mount must show exactly as the server's disk has it. The disk allocates blocks when it likes. */
export function asServed(tree) {
  const served = without(withNamedInodes(tree), 'atime', 'blocks');
  if (!writesBack) return served;
  // With write-back, a mount goes on showing its own guess at what only the server can set.
  for (const entry of Object.values(served))
    if (entry.type === 'directory') entry.mtime = entry.size = undefined;
  return without(served, 'ctime');
}
