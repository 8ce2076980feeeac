// Tells this mount's changes from those of others. The server does not know who made a change, so a mount gets notices
// of its own too (echoes). The answer rests on three facts about a file: whether it has journalled changes (`pending`),
// whether it has waiting ones in flight, and whether it is as this mount's last change left it.
import type { Attr } from '../../protocol/structs';
import { type Node, type Place, isCovered } from './node';
import { sameVersion } from './versions';

/** Call it once the node has the attributes from the reply. */
export function onChangedHere(node: Node): void {
  node.ownVersion = node.attr;
}

/** Whether an unanswered change by this mount may move the file's size or mtime. */
export const isBeingEdited = ({ pending, editsUnderWay }: Node): boolean =>
  pending !== undefined || editsUnderWay > 0;

/** Whether these attributes from the server are known already, or explained by this mount's unanswered changes. */
export const isEcho = (node: Node, attr: Attr, hasOtherWriter: boolean): boolean =>
  node.pending !== undefined || sameVersion(node.attr, attr) || (isBeingEdited(node) && !hasOtherWriter);

/** Whether the file's last change was this mount's. */
export const isOwnVersion = ({ pending, changesUnderWay, ownVersion, attr }: Node): boolean =>
  pending !== undefined || changesUnderWay > 0 || (ownVersion !== undefined && sameVersion(ownVersion, attr));

export function isOwnName(place: Place): boolean {
  const { parent, name } = place;
  const entry = parent.directory?.entries.get(name);
  // A directory that this mount has removed keeps no entries.
  return entry ? entry.isOwn || isCovered(place) : parent.attr.nlink === 0 && isOwnVersion(parent);
}
