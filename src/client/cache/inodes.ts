// Attributes and data of files, and keeping the kernel's copies of them in step.
import { sameTime } from '../../protocol/codec';
import { type Attr, AttrFlag, isRegular } from '../../protocol/structs';
import type { Budget } from './budget';
import type { Node } from './node';
import type { KernelView, Trust } from './trust';

const EMPTY = Buffer.alloc(0);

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

/** The content that a descriptor was opened with. It outlasts the cache, and the file's name. */
export interface Snapshot {
  readonly data: Buffer;
  readonly version: number;
}

export class Inodes {
  constructor(
    private readonly trust: Trust,
    private readonly budget: Budget,
  ) {}

  /** With `sentAt`, when the request left, the attributes' `ttl` counts. */
  update(node: Node, attr: Attr, view: KernelView, sentAt?: number): void {
    const { trust } = this;
    const old = node.attr;
    node.attr = attr;
    if (sentAt !== undefined) trust.renewAttributes(node, sentAt);
    const rewritten = !sameVersion(old, attr);
    // The kernel drops its pages for a new size or mtime, but not for a new ctime alone.
    const kernelNotices = old.size !== attr.size || !sameTime(old.mtime, attr.mtime);
    if (rewritten && isRegular(attr.mode)) this.dropData(node, kernelNotices ? view : 'tell-kernel');
    if (view === 'tell-kernel' && (rewritten || !sameStatus(old, attr))) trust.dropKernelAttributes(node);
    if (old.flags & ~attr.flags & AttrFlag.execute) {
      // The kernel would go on finding names in a directory that may no longer be searched.
      for (const entry of node.directory?.entries.values() ?? [])
        trust.forceKernelToDropName(entry, 'revalidate');
    }
  }

  /** Stops trusting the attributes, and any data that they could not vouch for. */
  invalidate(node: Node): void {
    this.trust.expireAttributes(node);
    this.trust.expireUnverifiableData(node);
    this.dropOldData(node);
    this.trust.dropKernelAttributes(node);
  }

  /** The next look at the attributes goes to the server. */
  expireAttributes(node: Node): void {
    this.trust.expireAttributes(node);
  }

  /** The server no longer finds a file that is still in use. */
  markRemoved(node: Node): void {
    if (!node.directory) node.attr = { ...node.attr, nlink: 0 };
  }

  dropData(node: Node, view: KernelView): void {
    this.dropContent(node);
    this.trust.expireData(node, view);
  }

  dropOldData(node: Node): void {
    if (this.trust.expireOldData(node)) this.dropContent(node);
  }

  beforeOpen(node: Node): void {
    if (this.trust.isStrict) this.dropData(node, 'kernel-knows');
    this.dropOldData(node);
  }

  /** The whole file, if it may be opened without the server. Writes under way make a size of 0 untrue. */
  contentToOpen(node: Node, isBeingWritten: boolean): Buffer | undefined {
    if (!this.trust.mayOpenFromCache(node)) return undefined;
    return node.content ?? (node.attr.size === 0 && !isBeingWritten ? EMPTY : undefined);
  }

  keepContent(node: Node, data: Buffer): void {
    // A copy, because a slice would keep the larger buffer that it arrived in.
    node.content = Buffer.allocUnsafeSlow(data.length);
    data.copy(node.content);
    this.trust.onDataKept(node);
    this.budget.charge(node);
  }

  /** For a descriptor that reads `data` until the file next changes. */
  takeSnapshot(node: Node, data: Buffer): Snapshot {
    if (node.content) this.budget.charge(node);
    return { data, version: this.trust.versionOfData(node) };
  }

  /** The whole file, if a read can be answered without the server. Either way the kernel gets pages. */
  contentToRead(node: Node, snapshot: Snapshot | undefined): Buffer | undefined {
    this.trust.onKernelPagesFilled(node);
    return node.content ?? (this.trust.isDataCurrent(node, snapshot?.version) ? snapshot?.data : undefined);
  }

  private dropContent(node: Node): void {
    if (node.content) this.budget.release(node);
    node.content = undefined;
  }
}
