// Attributes and data of files, and keeping the kernel's copies of them in step.
import { sameTime } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import { type Attr, AttrFlag, isRegular } from '../../protocol/structs';
import type { Budget } from './budget';
import type { KernelCache, Node } from './node';

/** `kernel`: in answer to the kernel, which will see the result itself. `server`: it will not. */
export type Source = 'kernel' | 'server';

const sameVersion = (a: Attr, b: Attr): boolean =>
  a.size === b.size && sameTime(a.ctime, b.ctime) && sameTime(a.mtime, b.mtime);

// Two changes within one tick of the server's clock leave the same ctime.
const sameStatus = (a: Attr, b: Attr): boolean =>
  a.mode === b.mode &&
  a.nlink === b.nlink &&
  a.uid === b.uid &&
  a.gid === b.gid &&
  a.accessAcl === b.accessAcl &&
  a.defaultAcl === b.defaultAcl &&
  sameTime(a.atime, b.atime);

export class Inodes {
  constructor(
    private readonly kernel: KernelCache,
    private readonly budget: Budget,
  ) {}

  /** `since` is when the `ttl` starts. A `ttl` of 0 promises nothing new. */
  update(node: Node, attr: Attr, since: number, source: Source): void {
    const old = node.attr;
    node.attr = attr;
    if (attr.ttl > 0) node.attrUntil = since + attr.ttl;
    const rewritten = !sameVersion(old, attr);
    // The kernel drops its pages for a new size or mtime, but not for a new ctime alone.
    const kernelNotices = old.size !== attr.size || !sameTime(old.mtime, attr.mtime);
    if (rewritten && isRegular(attr.mode)) this.dropData(node, kernelNotices ? source : 'server');
    if (source === 'server' && (rewritten || !sameStatus(old, attr))) this.dropKernelAttributes(node);
    if (old.flags & ~attr.flags & AttrFlag.execute) {
      // The kernel would go on finding names in a directory that may no longer be searched.
      for (const entry of node.directory?.entries.values() ?? []) this.kernel.dropEntry(entry, true);
    }
  }

  /** Stops trusting the attributes, and any data that they could not vouch for. */
  doubt(node: Node): void {
    node.attrUntil = 0;
    if (node.dataUntil !== undefined && node.dataUntil !== Infinity) node.dataUntil = 0;
    this.expireData(node);
    this.dropKernelAttributes(node);
  }

  /** A needless drop can make the kernel discard a reply under way, and so miss a new size. */
  dropKernelAttributes(node: Node): void {
    if (node.kernelAttrUntil <= performance.now()) return;
    node.kernelAttrUntil = 0;
    this.kernel.dropAttributes(node, false);
  }

  dropData(node: Node, source: Source): void {
    node.dataEpoch++;
    if (node.content) this.budget.release(node);
    node.content = undefined;
    if (node.kernelPages !== 'none' && source === 'server' && node.readerCount > 0) {
      this.dropKernelPages(node);
    } else if (node.kernelPages === 'valid') {
      // The next open discards them, or else their age does.
      node.kernelPages = 'stale';
      node.dataUntil = Math.min(node.dataUntil ?? Infinity, performance.now() + LIMITS.watchedAgeMs);
    }
    if (node.kernelPages === 'none') node.dataUntil = undefined;
  }

  /** Also makes the kernel write out the pages that were changed through a mapping. */
  dropKernelPages(node: Node): void {
    node.kernelPages = 'none';
    node.kernelAttrUntil = 0;
    this.kernel.dropAttributes(node, true);
  }

  /** Call it whenever data is kept, here or in the kernel. A recent file can change without its times. */
  noteData(node: Node): void {
    const until = node.attr.flags & AttrFlag.settled ? Infinity : node.attrUntil;
    node.dataUntil = Math.min(node.dataUntil ?? Infinity, until);
  }

  noteKernelPages(node: Node): void {
    if (node.kernelPages === 'none') node.kernelPages = 'valid';
    this.noteData(node);
  }

  expireData(node: Node): void {
    // Without a name, what was read may be all that is left of the file.
    if (node.dataUntil === undefined || node.dataUntil > performance.now() || node.entries.length === 0)
      return;
    this.dropData(node, 'server');
    node.dataUntil = undefined;
  }

  keepContent(node: Node, data: Buffer): void {
    // A copy, because a slice would keep the larger buffer that it arrived in.
    node.content = Buffer.allocUnsafeSlow(data.length);
    data.copy(node.content);
    this.noteData(node);
    this.budget.charge(node);
  }
}
