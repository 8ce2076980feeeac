// Shows nodes to the kernel, with mapped ids and masked modes. Each function records that the kernel has
// the result, so its caller must reply at once.
import type { Found, Node } from '../cache/cache';
import type { Replier, ShownAttributes, ShownName } from '../file-system';
import type { Context } from './context';
import { mayHideMappedData } from './kernel-sync';

const WRITE_BITS = 0o222;

export function showWithoutCaching({ cache, changes, ids }: Context, node: Node): ShownAttributes {
  const { attr, shown } = node;
  const { ino, btime } = shown?.made ?? attr;
  const times = shown?.times ?? attr;
  // A smaller size would make the kernel cut off what has just been written.
  const size = node.directory ? times.size : changes.data.sizeOf(node);
  cache.kernel.onSizeShown(node, size);
  return {
    ino,
    mode: changes.readWrite ? attr.mode : attr.mode & ~WRITE_BITS,
    nlink: attr.nlink,
    uid: ids.users.toClient(attr.uid),
    gid: ids.groups.toClient(attr.gid),
    rdev: attr.rdev,
    size,
    blocks: attr.blocks,
    atime: attr.atime,
    mtime: times.mtime,
    ctime: times.ctime,
    btime,
    keepMs: 0,
  };
}

export function showAttributes(context: Context, node: Node): ShownAttributes {
  const isChanging = context.changes.data.isWriting(node) || mayHideMappedData(context, node);
  const shown = showWithoutCaching(context, node);
  // Uncached attributes make the kernel ask again outside the directory's lock, where `Attributes.get` can throttle.
  const isHeldBack = context.drops.isFarBehind && !node.directory;
  shown.keepMs = context.cache.kernel.grantAttributes(node, isChanging || isHeldBack);
  return shown;
}

/** If the kernel does not take the reply, call `takeBack`. */
export function showName(context: Context, { entry, node = entry?.node, isHeld = false }: Found): ShownName {
  const { kernel } = context.cache;
  const keepMs = entry && entry.node === node ? kernel.grantName(entry, isHeld) : 0;
  if (!node) return { file: undefined, keepMs };
  kernel.addReference(node);
  return { file: { inode: node.id, attributes: showAttributes(context, node) }, keepMs };
}

export function takeBack({ cache }: Context, { file }: ShownName): void {
  if (file) cache.kernel.forget(file.inode, 1);
}

export function replyWithName(context: Context, found: Found, reply: Replier<ShownName>): void {
  const shown = showName(context, found);
  if (!reply(shown)) takeBack(context, shown);
}
