// The data of small files. Content that comes into question is kept as unconfirmed: it answers nothing,
// but its digest can spare the server sending the same bytes again.
import { sameTime } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import type { Attr } from '../../protocol/structs';
import type { Budget } from './budget';
import type { Node } from './node';
import type { KernelView, Trust } from './trust';
import type { WrittenBlocks } from './written-blocks';

/** Up to this size a file comes whole with its open, and is cached. */
export const SMALL_FILE_BYTES = LIMITS.readBytes;

const EMPTY = Buffer.allocUnsafeSlow(0);

/** The content that a descriptor was opened with. It outlasts the cache, and the file's name. */
export interface Snapshot {
  readonly data: Buffer;
  readonly version: number;
}

export const sameVersion = (a: Attr, b: Attr): boolean =>
  a.size === b.size && sameTime(a.ctime, b.ctime) && sameTime(a.mtime, b.mtime);

/** A slice would keep the larger buffer that it arrived in. */
function ownCopyOf(data: Buffer, capacity = data.length): Buffer {
  const copy = Buffer.allocUnsafeSlow(capacity);
  data.copy(copy);
  return copy.subarray(0, data.length);
}

/** Changes `content` in place if there is room, and else doubles the room. */
function withWrite(content: Buffer, offset: number, data: Buffer): Buffer {
  const length = Math.max(content.length, offset + data.length);
  const room = content.buffer.byteLength;
  const { buffer } =
    length <= room ? content : ownCopyOf(content, Math.min(Math.max(length, 2 * room), SMALL_FILE_BYTES));
  const result = Buffer.from(buffer, 0, length);
  if (offset > content.length) result.fill(0, content.length, offset);
  data.copy(result, offset);
  return result;
}

export class Contents {
  constructor(
    private readonly trust: Trust,
    private readonly budget: Budget,
    private readonly blocks: WrittenBlocks,
  ) {}

  /** `attr` is what went with the data, if the node's attributes have been replaced already. */
  drop(node: Node, view: KernelView, attr = node.attr): void {
    this.setAside(node, attr);
    this.trust.expireData(node, view);
  }

  dropIfOld(node: Node): void {
    if (this.trust.expireOldData(node)) this.setAside(node, node.attr);
  }

  beforeOpen(node: Node): void {
    if (this.trust.isStrict) this.drop(node, 'kernel-knows');
    this.dropIfOld(node);
  }

  isUsable(node: Node): boolean {
    return node.content !== undefined && !this.trust.isDataTooOld(node);
  }

  /** Whether it is worth asking the server to confirm the file's data before a program wants it. */
  isDue(node: Node): boolean {
    return (
      node.wasRead && (node.content ?? this.likelyContent(node)) !== undefined && this.trust.isDataDue(node)
    );
  }

  isWrittenButUnconfirmed({ unconfirmed, attr }: Node): boolean {
    return unconfirmed !== undefined && !unconfirmed.attr && attr.size <= SMALL_FILE_BYTES;
  }

  /** The whole file, if this mount has written to it since the server last confirmed it. */
  writtenContentOf(node: Node): Buffer | undefined {
    if (node.content) return node.isContentWritten ? node.content : undefined;
    return node.unconfirmed?.attr ? undefined : node.unconfirmed?.data;
  }

  /** What to offer the server for confirmation. */
  candidateOf({ content, unconfirmed }: Node): Buffer | undefined {
    return content ?? unconfirmed?.data;
  }

  /** The whole file, if it may be opened without the server. Writes under way make a size of 0 untrue. */
  toOpen(node: Node, isBeingWritten: boolean): Buffer | undefined {
    if (!this.trust.mayOpenFromCache(node) || this.trust.isDataTooOld(node)) return undefined;
    return this.answerFor(node) ?? (node.attr.size === 0 && !isBeingWritten ? EMPTY : undefined);
  }

  /** For a descriptor that reads `data` until the file next changes. */
  takeSnapshot(node: Node, data: Buffer): Snapshot {
    node.wasRead = true;
    if (node.content) this.budget.charge(node);
    return { data, version: this.trust.versionOfData(node) };
  }

  /** The whole file, if a read can be answered without the server. Either way the kernel gets pages. */
  toRead(node: Node, snapshot: Snapshot | undefined): Buffer | undefined {
    node.wasRead = true;
    this.trust.onKernelPagesFilled(node);
    const isSnapshotCurrent = this.trust.isDataCurrent(node, snapshot?.version);
    return this.answerFor(node) ?? (isSnapshotCurrent ? snapshot?.data : undefined);
  }

  /** The server has sent this as the whole file, or has confirmed it. */
  recordFetched(node: Node, data: Buffer): void {
    const isKnown = data === this.candidateOf(node);
    this.trust.onContentFetched(node, data === node.content);
    this.keep(node, isKnown ? data : ownCopyOf(data), false);
  }

  /** The disk cache has it under the file's present size and times. */
  recordLoaded(node: Node, data: Buffer): void {
    // Offline it is only the last that was heard, and must be confirmed once the server is back.
    if (this.trust.isOffline) {
      node.unconfirmed ??= { data: ownCopyOf(data), attr: node.attr };
      this.budget.charge(node);
    } else {
      this.recordFetched(node, data);
    }
  }

  /** The server has answered that this mount made the file, or cut it to nothing. */
  recordEmptied(node: Node): void {
    this.trust.onContentWritten(node);
    this.keep(node, EMPTY, true);
  }

  /**
   * A write has left for the server. Only the server knows where an append lands, so that is a guess.
   * `staysKnown`: it is journalled, and to a file whose cached data needs no confirmation.
   */
  recordWrite(node: Node, offset: number, data: Buffer, isAppend: boolean, staysKnown = false): void {
    const before = this.candidateOf(node);
    if (!before || offset + data.length > SMALL_FILE_BYTES) {
      this.forget(node);
      if (before) this.blocks.record(node, 0, before);
      this.blocks.record(node, offset, data);
      return staysKnown ? this.trust.onBlocksPredicted(node) : this.drop(node, 'kernel-knows');
    }
    const after = withWrite(before, offset, data);
    if (node.content && !isAppend) {
      this.trust.onContentWritten(node);
      return this.keep(node, after, true);
    }
    this.drop(node, 'kernel-knows');
    node.unconfirmed = { data: after, attr: undefined };
    this.budget.charge(node);
  }

  /** This mount has cut or extended the file. */
  recordResize(node: Node, size: number): void {
    const { content } = node;
    if (size === 0) return this.recordEmptied(node);
    if (!content || size > SMALL_FILE_BYTES) return this.drop(node, 'kernel-knows');
    // A copy, since descriptors may be holding the old content.
    const resized = Buffer.allocUnsafeSlow(size).fill(0);
    content.copy(resized);
    this.trust.onContentWritten(node);
    this.keep(node, resized, true);
  }

  /** The server does not have what this mount wrote. */
  discard(node: Node): void {
    this.forget(node);
    this.drop(node, 'tell-kernel');
  }

  forget(node: Node): void {
    if (!this.candidateOf(node)) return;
    this.budget.release(node);
    node.forgetData();
  }

  private keep(node: Node, data: Buffer, isWritten: boolean): void {
    node.content = data;
    node.isContentWritten = isWritten;
    node.unconfirmed = node.writtenBlocks = undefined;
    this.budget.charge(node);
  }

  private setAside(node: Node, attr: Attr): void {
    if (!node.content) return;
    node.unconfirmed = { data: node.content, attr: node.isContentWritten ? undefined : attr };
    node.content = undefined;
  }

  private answerFor(node: Node): Buffer | undefined {
    if (node.content || !this.trust.isOffline) return node.content;
    // What this mount wrote may not all have reached the server.
    return node.unconfirmed?.attr && this.likelyContent(node);
  }

  /** Unconfirmed data that nothing speaks against. */
  private likelyContent({ unconfirmed, attr }: Node): Buffer | undefined {
    if (unconfirmed?.data.length !== attr.size) return undefined;
    return !unconfirmed.attr || sameVersion(unconfirmed.attr, attr) ? unconfirmed.data : undefined;
  }
}
