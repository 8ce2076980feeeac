// Whether a name or a file is as this mount's own change has left it. The server cannot tell who made a change,
// and the kernel has told file watchers of this mount's already.
import { sameVersion } from './contents';
import { type Node, type Place, isCovered } from './node';

/** Call it once the node has the attributes from the reply. */
export function onChangedHere(node: Node): void {
  node.ownVersion = node.attr;
}

export const isOwnVersion = ({ pending, ownVersion, attr }: Node): boolean =>
  pending !== undefined || (ownVersion !== undefined && sameVersion(ownVersion, attr));

export function isOwnName(place: Place): boolean {
  const { parent, name } = place;
  const entry = parent.directory?.entries.get(name);
  // A directory that this mount has removed keeps no entries.
  return entry ? entry.isOwn || isCovered(place) : parent.attr.nlink === 0 && isOwnVersion(parent);
}
