// File data in the disk cache. A block is used only if the server vouches for it: by the file's size and
// times where those are reliable, and else by the block's digest.
import { digestOf } from '../../protocol/digest';
import { Feature } from '../../protocol/features';
import type { Attr } from '../../protocol/structs';
import { BLOCK_BYTES, type Cache, type Node, SMALL_FILE_BYTES } from '../cache/cache';
import type { BlockStore, StoredBlock } from '../disk-cache/disk-cache';
import type { Remote } from '../remote/remote';
import type { HitCount } from '../types';

export type Part = number | 'whole';

/** Marks the stamp of data that was read while a change might not have shown in the file's times. */
const UNRELIABLE = '?';
/** For data that this mount has written. It matches no file, so the server is always asked. */
const WRITTEN = 'written';

const stampOf = ({ size, mtime, ctime }: Attr): string =>
  [size, mtime.seconds, mtime.nanoseconds, ctime.seconds, ctime.nanoseconds].join(':');

export class StoredData {
  readonly counts: HitCount = { hits: 0, misses: 0 };

  constructor(
    private readonly store: BlockStore,
    /** Tells this server's files from another's. */
    private readonly source: () => string,
    private readonly cache: Cache,
    private readonly remote: Remote,
  ) {}

  has(node: Node, part: Part): boolean {
    return this.store.has(this.keyOf(node, part));
  }

  /** Undefined if there is none that could be of use. With `isCurrent`, the server need not be asked. */
  async load(node: Node, part: Part): Promise<(StoredBlock & { isCurrent: boolean }) | undefined> {
    const block = await this.store.load(this.keyOf(node, part));
    if (!block) return undefined;
    const isCurrent = this.isCurrent(node, block.stamp);
    return isCurrent || this.remote.has(Feature.digests) ? { isCurrent, ...block } : undefined;
  }

  /** What to store data under that is asked for now. */
  stampFor(node: Node): string {
    return `${this.isVouchedFor(node) ? '' : UNRELIABLE}${stampOf(node.attr)}`;
  }

  keep(node: Node, part: Part, data: Buffer, stamp: string): void {
    // A file that the server has yet to make has no key.
    if (data.length > 0 && !node.isUnmade) this.store.store(this.keyOf(node, part), { data, stamp });
  }

  /** Stores the blocks that the write fills, or completes in memory. */
  onWritten(node: Node, offset: number, data: Buffer): void {
    const end = offset + data.length;
    if (this.cache.contents.candidateOf(node)) return;
    for (let index = Math.floor(offset / BLOCK_BYTES); (index + 1) * BLOCK_BYTES <= end; index++) {
      const start = index * BLOCK_BYTES - offset;
      const block =
        start >= 0 ? data.subarray(start, start + BLOCK_BYTES) : this.cache.writtenBlocks.find(node, index);
      if (block?.length === BLOCK_BYTES) this.keep(node, index, block, WRITTEN);
    }
  }

  /** Stores a small file, or what `onWritten` has not seen completed of a large one. */
  onClosedAfterWriting(node: Node): void {
    const whole = this.cache.contents.writtenContentOf(node);
    if (whole) return this.keep(node, 'whole', whole, WRITTEN);
    const last = Math.floor(node.attr.size / BLOCK_BYTES);
    for (const [index, block] of node.writtenBlocks ?? []) {
      const wasSmall = index * BLOCK_BYTES < SMALL_FILE_BYTES;
      if (wasSmall || index === last || !this.has(node, index)) this.keep(node, index, block, WRITTEN);
    }
  }

  private isCurrent(node: Node, stamp: string): boolean {
    const current = stampOf(node.attr);
    if (this.cache.trust.isOffline && !this.mayBeWritten(node))
      return stamp.replace(UNRELIABLE, '') === current;
    return stamp === current && this.isVouchedFor(node);
  }

  private isVouchedFor(node: Node): boolean {
    return this.cache.trust.timesVouchForData(node) && !this.mayBeWritten(node);
  }

  /** Then the attributes may not show the latest write yet. */
  private mayBeWritten(node: Node): boolean {
    return node.pending !== undefined || this.remote.files.isOpenToWrite(node);
  }

  private keyOf({ attr }: Node, part: Part): string {
    const digest = digestOf(Buffer.from(`${this.source()} ${attr.ino} ${attr.generation} ${part}`));
    return Buffer.from(digest, 'latin1').toString('hex', 0, 16);
  }
}
