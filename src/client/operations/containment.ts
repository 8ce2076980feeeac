// With `containSymlinks`: whether a link may lead out of the mount. The kernel follows links by itself, one name at
// a time, so this has to hold whatever the server says of those names later.
import { isWithin } from '../../platform/mount-table';
import type { Node } from '../cache/cache';

function depthOf(dir: Node | undefined, above: (node: Node) => Node | undefined): number {
  const passed = new Set<Node>();
  for (let step = dir; step && !passed.has(step); step = above(step)) passed.add(step);
  return Math.max(passed.size - 1, 0);
}

/** `mountPoint` is in bytes, held one to a character. */
export function mayLeadOutside(node: Node, mountPoint: string): boolean {
  const { link } = node.attr;
  const names = link.split('/').filter((name) => name !== '' && name !== '.');
  const ups = names.lastIndexOf('..') + 1;
  // Any other name may itself be a link to the mount's root, so no `..` after one is safe.
  if (names.slice(0, ups).some((name) => name !== '..')) return true;
  if (link.startsWith('/')) return ups > 0 || !isWithin(`/${names.join('/')}`, mountPoint);
  // The kernel may not have heard yet that a directory has moved.
  const depths = [
    depthOf(node.shownIn, (dir) => dir.shownIn),
    ...node.entries.map(({ parent }) => depthOf(parent, (dir) => dir.parent)),
  ];
  return ups > Math.min(...depths);
}
