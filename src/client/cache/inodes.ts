// Attributes of files, and what a change in them means for cached data and for the kernel's copies.
import { type Time, sameTime } from '../../protocol/codec';
import { type Attr, AttrFlag, copyOfAttr, isRegular } from '../../protocol/structs';
import type { BlockStore } from './block-store';
import type { Node } from './node';
import { isBeingEdited, onChangedHere } from './origins';
import type { KernelView, Trust } from './trust';
import { sameSizeAndMtime, sameVersion } from './versions';

// Two changes within one tick of the server's clock leave the same ctime.
const sameStatus = (a: Attr, b: Attr): boolean =>
  a.mode === b.mode &&
  a.nlink === b.nlink &&
  a.uid === b.uid &&
  a.gid === b.gid &&
  a.accessAcl === b.accessAcl &&
  a.defaultAcl === b.defaultAcl &&
  sameTime(a.atime, b.atime);

const isAfter = (a: Time, b: Time): boolean =>
  a.seconds === b.seconds ? a.nanoseconds > b.nanoseconds : a.seconds > b.seconds;

/** Whether the server's first attributes fit the prediction. Ignores the ctime, and a directory's size and mtime. */
function isAsPredicted({ shown, attr, directory }: Node, predicted: Attr): boolean {
  if (!shown?.times || shown.times.realCtime) return false;
  return directory !== undefined || (attr.size === predicted.size && sameTime(attr.mtime, predicted.mtime));
}

export class Inodes {
  /** The latest ctime that the server has given. */
  latestChange: Time = { seconds: 0n, nanoseconds: 0 };

  constructor(
    private readonly trust: Trust,
    private readonly blocks: BlockStore,
  ) {}

  /** Records attributes from the server. With `sentAt`, the time of the request, their `ttl` is renewed. */
  update(node: Node, attr: Attr, view: KernelView, sentAt?: number): void {
    const { trust } = this;
    if (isAfter(attr.ctime, this.latestChange)) this.latestChange = attr.ctime;
    if (node.pending) {
      node.pending.base = attr;
      return;
    }
    const old = node.attr;
    node.attr = attr;
    if (sentAt !== undefined) trust.renewAttributes(node, sentAt);
    const rewritten = !sameVersion(old, attr) && !isAsPredicted(node, old);
    const times = node.shown?.times;
    // After a delivery from the pins, `realCtime` is ahead of the node's attributes.
    const hasMoved = times?.realCtime
      ? !sameTime(times.realCtime, attr.ctime) || !sameSizeAndMtime(old, attr)
      : rewritten;
    if (node.shown && hasMoved) node.shown.times = undefined;
    else if (times) times.realCtime = attr.ctime;
    if (rewritten && isRegular(attr.mode)) this.onNewVersion(node, old, view);
    if (view === 'tell-kernel' && (rewritten || !sameStatus(old, attr))) trust.dropKernelAttributes(node);
    this.onAccessChanged(node, old);
  }

  onAccessChanged(node: Node, old: Attr): void {
    if (old.flags & ~node.attr.flags & AttrFlag.execute) {
      // The kernel would go on finding names in a directory that may no longer be searched.
      for (const entry of node.directory?.entries.values() ?? [])
        this.trust.forceKernelToDropName(entry, 'revalidate');
    }
  }

  /** Stops trusting the attributes, and any data that they could not vouch for. */
  invalidate(node: Node): void {
    this.trust.expireAttributes(node);
    this.trust.expireUnverifiableData(node);
    this.blocks.doubtIfOld(node);
    this.trust.dropKernelAttributes(node);
  }

  /** Makes the next use of the attributes ask the server. */
  expireAttributes(node: Node): void {
    this.trust.expireAttributes(node);
  }

  /** The server no longer finds a file that is still in use. */
  markRemoved(node: Node): void {
    if (!node.directory) node.attr = { ...node.attr, nlink: 0 };
  }

  /**
   * Records the reply to a write. Its new size and times do not invalidate blocks that already contain the write. A
   * size beyond theirs means that somebody else has written too.
   */
  recordWriteReply(node: Node, attr: Attr | undefined): void {
    if (!attr) return this.invalidate(node);
    if (node.shown) node.shown.times = undefined;
    const { size, mtime, ctime } = attr;
    const isExplained = node.blocks?.isCurrent && node.blocks.isWritten && size <= node.blocks.size;
    if (isExplained) node.attr = Object.assign(copyOfAttr(node.attr), { size, mtime, ctime });
    else if (node.blocks?.isCurrent) this.blocks.doubt(node, 'kernel-knows');
    if (attr.ino === node.attr.ino && isRegular(attr.mode)) this.update(node, attr, 'kernel-knows');
    else this.invalidate(node);
    onChangedHere(node);
  }

  private onNewVersion(node: Node, old: Attr, view: KernelView): void {
    const { attr, blocks } = node;
    // The kernel drops its pages for a new size or mtime, but not for a new ctime alone.
    if (sameSizeAndMtime(old, attr)) return this.blocks.doubt(node, 'tell-kernel', true);
    this.blocks.doubt(node, view);
    if (!isBeingEdited(node) || attr.size > Math.max(old.size, blocks?.size ?? 0)) this.blocks.outdate(node);
  }
}
