// All cached file data, fetched or written, in memory or in `cacheDir`. A block is in one of three states:
//
// - Current: it answers reads. trust.ts says for how long.
// - Unconfirmed: no change to the file is known, but a notice could have been missed. The block answers reads
//   only offline. Otherwise its digest is offered to the server, which sends the data only if it differs.
// - Outdated: somebody else has changed the file. Its digest is still offered.
//
// The trade-off: memory holds small files and what this mount has written. What is read from a large file is in
// the kernel's pages already, so it goes only to the disk. A small file that is evicted leaves its digest behind, with
// which it can be taken back from those pages.
import { partOf } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import type { Identity } from '../../protocol/identity';
import { LIMITS } from '../../protocol/limits';
import { AttrFlag, isRegular } from '../../protocol/structs';
import type { Budget } from './budget';
import { BLOCK_BYTES, FileBlocks, blockAt, blocksIn } from './file-blocks';
import type { Node } from './node';
import { isBeingEdited } from './origins';
import type { KernelView, Trust } from './trust';
import { MID_WRITE, UNRELIABLE, isStampOf, sameSizeAndMtime, stampOf } from './versions';

/** A file up to this size is fetched whole when it is opened. */
export const SMALL_FILE_BYTES = LIMITS.readBytes;
/** One file must not push everything else out of memory. */
const FILE_SHARE = 1 / 4;
/** With a disk cache, a file may exceed its share by this many blocks, which are being filled and then stored. */
const PASSING_BLOCKS = 4;
const MAX_ROWS = 65_536;

export interface Disk {
  has(file: Identity, index: number): boolean;
  /** Copies `data`. Best effort: the block may not be kept. */
  store(file: Identity, index: number, data: Buffer, stamp: string): void;
}

/** A whole block, from memory or from the disk. */
export interface Copy {
  data: Buffer;
  /** Set if the block is stored on disk. */
  stamp: string | undefined;
  digest?: string;
  /** The copy may answer a read without asking the server. */
  isUsable: boolean;
}

export const isSmallFile = ({ attr }: Node): boolean =>
  isRegular(attr.mode) && attr.size <= SMALL_FILE_BYTES && (attr.flags & AttrFlag.read) !== 0;

export const joined = (parts: Buffer[]): Buffer => (parts.length === 1 && parts[0]) || Buffer.concat(parts);

export class BlockStore {
  /** Told when the disk has been given a large file's last block. */
  onStoredToEnd: (node: Node) => void = () => undefined;
  private readonly blocksPerFile: number;
  /** Whether to remember blocks that are only on disk. Offline reads of a file changed by this mount need that. */
  private readonly keepsRows: boolean;
  private serial = 0;

  constructor(
    private readonly trust: Trust,
    private readonly budget: Budget,
    private readonly disk: Disk | undefined,
  ) {
    this.blocksPerFile = Math.max(budget.limit * FILE_SHARE, SMALL_FILE_BYTES) / BLOCK_BYTES;
    this.keepsRows = disk !== undefined && trust.mayGoOffline;
  }

  // Reads from memory. The returned buffers are valid only until the next write.

  read(node: Node, offset: number, length: number): Buffer | undefined {
    const parts = this.mayAnswer(node) ? node.blocks?.read(offset, length) : undefined;
    return parts && joined(parts);
  }

  /** As `read`, and notes that the kernel fills its pages, from here or from the server. */
  readForKernel(node: Node, offset: number, length: number): Buffer | undefined {
    node.wasRead = true;
    this.trust.onKernelPagesFilled(node);
    return this.read(node, offset, length);
  }

  /** All of a small file, if it may be opened without the server. */
  toOpen(node: Node): Buffer[] | undefined {
    if (!this.trust.mayOpenFromCache(node) || this.trust.isDataTooOld(node)) return undefined;
    const whole = this.mayAnswer(node) ? this.wholeOf(node) : undefined;
    return whole ?? (node.attr.size === 0 && !isBeingEdited(node) ? [] : undefined);
  }

  onOpened(node: Node): void {
    node.wasRead = true;
    if (node.blocks) this.budget.charge(node);
  }

  /** All of a small file, if no block of it is in a worse state than `least`. */
  wholeOf(
    { blocks }: Node,
    least: 'current' | 'unconfirmed' | 'outdated' = 'unconfirmed',
  ): Buffer[] | undefined {
    if (!blocks || blocks.size > SMALL_FILE_BYTES || (least === 'current' && !blocks.isCurrent))
      return undefined;
    return blocks.read(0, blocks.size, least === 'outdated');
  }

  /** Whether it is worth asking the server to confirm a small file before a program wants it. */
  isDue(node: Node): boolean {
    return node.wasRead && this.trust.isDataDue(node) && this.wholeOf(node) !== undefined;
  }

  /** Whether the file was evicted, and may still be in the kernel's pages. */
  mayRecall({ evicted, blocks }: Node): boolean {
    return evicted !== undefined && !blocks;
  }

  // Single blocks. reads/block-reader.ts loads those that are on disk.

  has(node: Node, index: number): boolean {
    return Boolean(node.blocks?.read(index * BLOCK_BYTES, 1, true)?.length) || this.isOnDisk(node, index);
  }

  isOnDisk({ attr }: Node, index: number): boolean {
    return this.disk?.has(attr, index) ?? false;
  }

  fromMemory(node: Node, index: number): Copy | undefined {
    const [data] = node.blocks?.read(index * BLOCK_BYTES, BLOCK_BYTES, true) ?? [];
    const { stamp, isOutdated = false } = node.blocks?.table.get(index) ?? {};
    return data && { data: Buffer.from(data), stamp, isUsable: !isOutdated && this.mayAnswer(node) };
  }

  /** The copies of a small file's blocks, even outdated ones, whose digest can be offered to the server. */
  wholeFromMemory(node: Node): Copy[] | undefined {
    return this.wholeOf(node, 'outdated')?.flatMap((_, index) => this.fromMemory(node, index) ?? []);
  }

  fromDisk(node: Node, index: number, stored: { data: Buffer; stamp: string; digest: string }): Copy {
    if (stored.stamp === stampOf(node.attr) && this.timesVouch(node)) return { isUsable: true, ...stored };
    const blocks = node.blocks ?? new FileBlocks(node.attr.size, node.attr);
    const data = this.trust.isOfflineFor(node)
      ? blocks.fromStored(index, stored.data, stored.stamp)
      : undefined;
    return data ? { data, stamp: stored.stamp, isUsable: true } : { isUsable: false, ...stored };
  }

  /** The blocks on disk that the write covers only in part. Load them first, or the cache loses their other bytes. */
  toLoadForWrite(node: Node, offset: number, length: number): number[] {
    if (!this.keepsRows || (node.blocks?.loaded ?? 0) >= this.blocksPerFile + PASSING_BLOCKS) return [];
    const edges = [offset, offset + length].filter((edge) => edge % BLOCK_BYTES !== 0).map(blockAt);
    return [...new Set(edges)].filter(
      (index) => !node.blocks?.table.get(index)?.memory && this.isOnDisk(node, index),
    );
  }

  // Recording data from the server and from the disk.

  /** The stamp for data that is requested now. */
  stampFor(node: Node): string {
    return this.disk ? `${this.timesVouch(node) ? '' : UNRELIABLE}${stampOf(node.attr)}` : '';
  }

  /** Loads a block from the disk into memory, unless its stamp shows that it is out of date. */
  recordLoaded(node: Node, index: number, stored: { data: Buffer; stamp: string }): void {
    const blocks = this.blocksOf(node);
    blocks.load(index, stored.data, stored.stamp);
    blocks.isCurrent = false;
    this.budget.charge(node);
  }

  /** Records a small file that the server has sent or confirmed. `offered` are the copies whose digest matched. */
  recordWhole(node: Node, data: Buffer, offered?: Copy[]): void {
    const stamp = this.stampFor(node);
    this.trust.onContentFetched(node, offered !== undefined && node.blocks?.isCurrent === true);
    node.evicted = undefined;
    this.hold(node, data, stamp).isCurrent = true;
    if (!this.disk) return;
    for (const index of blocksIn(data.length))
      this.store(
        node,
        index,
        partOf(data, index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES),
        stamp,
        offered?.[index],
      );
  }

  /** Records the kernel's pages if they are the whole of an evicted file. Returns whether they are current too. */
  recordRecalled(node: Node, pages: Buffer): boolean {
    const { evicted } = node;
    if (!evicted || node.blocks || pages.length !== node.attr.size || evicted.digest !== digestOf(pages)) {
      node.evicted = undefined;
      return false;
    }
    const isCurrent = this.trust.isStillCurrent(node, evicted.version);
    this.hold(node, pages, undefined).isCurrent = isCurrent;
    return isCurrent;
  }

  /** As `recordWhole`, for a block of a large file. `stamp` is from `stampFor` at the time of the request. */
  recordBlock(node: Node, index: number, data: Buffer, stamp: string, offered?: Copy): void {
    if (data.length === 0) return;
    this.store(node, index, data, stamp, offered);
    if (index === blockAt(node.attr.size - 1)) this.onStoredToEnd(node);
    const { blocks } = node;
    if (!blocks) return;
    const block = blocks.table.get(index);
    if (offered && block?.memory) blocks.set(index, data, stamp);
    else if (this.mayKeepRow(blocks)) blocks.set(index, data.length, stamp);
    else if (block) blocks.forget(index);
    else return;
    this.budget.charge(node);
  }

  // Recording this mount's changes.

  /** Call it before any change to the file's data or mtime. */
  beforeEdit(node: Node): void {
    if (isRegular(node.attr.mode)) this.blocksOf(node);
  }

  /** Only the server knows where an append lands, so its `offset` is a guess. */
  recordWrite(node: Node, offset: number, data: Buffer, isAppend: boolean): void {
    const blocks = this.blocksOf(node);
    if (isAppend && offset !== blocks.size) this.outdate(node);
    for (let at = offset; at < offset + data.length; at = (blockAt(at) + 1) * BLOCK_BYTES)
      this.writePart(node, blocks, at, partOf(data, at - offset, (blockAt(at) + 1) * BLOCK_BYTES - offset));
    blocks.isCurrent &&= !isAppend;
    this.onWritten(node, blocks);
  }

  /** `isCertain`: the server has made the change, or will make it only if nobody else has changed the file. */
  recordResize(node: Node, size: number, isCertain: boolean): void {
    const blocks = this.blocksOf(node);
    blocks.resize(size);
    blocks.isCurrent = isCertain && (blocks.isCurrent || size === 0);
    this.onWritten(node, blocks);
  }

  /** Checks the size and stores written blocks on disk. Call it after a change is answered or a writer closes. */
  settle(node: Node): void {
    const { blocks, attr } = node;
    if (!blocks || node.pending || node.editsUnderWay > 0) return;
    if (blocks.size !== attr.size) {
      this.doubt(node, 'kernel-knows');
      return this.outdate(node);
    }
    if (!this.disk || node.writerCount > 0 || attr.nlink === 0) return;
    // A later mount has no table, and knows a small file's blocks by their stamps.
    const isSmall = attr.size <= SMALL_FILE_BYTES;
    for (const [index, { stamp }] of blocks.table)
      if (stamp === undefined || (isSmall && !isStampOf(attr, stamp)))
        this.storeWritten(node, index, UNRELIABLE);
    if (!isSmall) this.onStoredToEnd(node);
  }

  // Invalidation.

  /** Marks the data as unconfirmed. `isLikelyUnchanged`: there is no sign of an actual change. */
  doubt(node: Node, view: KernelView, isLikelyUnchanged = false): void {
    if (node.blocks) node.blocks.isCurrent = false;
    this.trust.expireData(node, view, isLikelyUnchanged);
  }

  doubtIfOld(node: Node): void {
    if (this.trust.expireOldData(node) && node.blocks) node.blocks.isCurrent = false;
  }

  beforeOpen(node: Node): void {
    if (this.trust.isStrict) this.doubt(node, 'kernel-knows', true);
    this.doubtIfOld(node);
  }

  /** Somebody else has changed the data. With `mayKeepMtime`, they may have put its size and mtime back. */
  outdate(node: Node, mayKeepMtime = false): void {
    node.evicted = undefined;
    const blocks = mayKeepMtime && this.keepsRows ? this.blocksOf(node) : node.blocks;
    const size = Math.max(node.attr.size, isBeingEdited(node) ? (blocks?.size ?? 0) : 0);
    blocks?.restart(size, node.attr, mayKeepMtime);
  }

  /** Drops the file's data from memory, because the server does not have it or it is no longer needed. */
  discard(node: Node): void {
    this.budget.release(node);
    node.evicted = undefined;
    this.drop(node);
  }

  onEvicted(node: Node): void {
    const { trust } = this;
    const version = trust.versionOfData(node);
    if (node.evicted?.version !== version) {
      const whole = trust.kernelHasPages(node) && !isBeingEdited(node) && this.wholeOf(node, 'current');
      node.evicted = whole ? { digest: digestOf(joined(whole)), version } : undefined;
    }
    this.drop(node);
  }

  /** Frees the file's blocks and keeps its table, if offline reads need that table. Returns whether it did. */
  unload(node: Node): boolean {
    const { blocks, attr } = node;
    const isAsStored =
      blocks && !blocks.isWritten && !blocks.countsCtime && sameSizeAndMtime(blocks.base, attr);
    if (!blocks || !this.keepsRows || isAsStored) return false;
    blocks.isCurrent = false;
    for (const index of blocks.table.keys()) blocks.unload(index, true);
    return true;
  }

  /** A small file's age is checked when the kernel asks for attributes. If removed, it may have no other copy. */
  private mayAnswer(node: Node): boolean {
    const { trust } = this;
    const { isCurrent = false, size = 0 } = node.blocks ?? {};
    return (isCurrent && (size <= SMALL_FILE_BYTES || !trust.isDataTooOld(node))) || trust.isOfflineFor(node);
  }

  /** While a file is being written, its attributes may not show the latest write. */
  private timesVouch(node: Node): boolean {
    return this.trust.timesVouchForData(node) && !node.pending && node.writerCount === 0;
  }

  private drop(node: Node): void {
    // Only the table knows how far the unanswered writes reach.
    if (isBeingEdited(node)) node.blocks?.clear();
    else node.blocks = undefined;
  }

  private hold(node: Node, data: Buffer, stamp: string | undefined): FileBlocks {
    const blocks = (node.blocks = new FileBlocks(data.length, node.attr));
    for (const index of blocksIn(data.length))
      blocks.set(index, partOf(data, index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES), stamp);
    this.budget.charge(node);
    return blocks;
  }

  private blocksOf(node: Node): FileBlocks {
    return (node.blocks ??= new FileBlocks(node.attr.size, node.attr));
  }

  private writePart(node: Node, blocks: FileBlocks, offset: number, part: Buffer): void {
    const index = blockAt(offset);
    const hasRoom = blocks.loaded < this.blocksPerFile + (this.disk ? PASSING_BLOCKS : 0);
    if (!hasRoom && !blocks.table.get(index)?.memory) return blocks.skip(offset, part.length);
    blocks.write(offset, part);
    if (!this.disk || (offset + part.length) % BLOCK_BYTES !== 0 || blocks.size <= SMALL_FILE_BYTES) return;
    this.storeWritten(node, index, MID_WRITE);
    if (blocks.loaded > this.blocksPerFile) blocks.unload(index, this.mayKeepRow(blocks));
  }

  private onWritten(node: Node, blocks: FileBlocks): void {
    blocks.isWritten = true;
    if (blocks.isCurrent) this.trust.onContentWritten(node);
    else this.trust.expireData(node, 'kernel-knows');
    this.budget.charge(node);
  }

  private mayKeepRow({ table }: FileBlocks): boolean {
    return this.keepsRows && table.size < MAX_ROWS;
  }

  /** Stores a written block on disk. Two writes may leave the same version, so the stamp gets a serial number. */
  private storeWritten(node: Node, index: number, mark: string): void {
    const block = node.blocks?.table.get(index);
    const [data] = (block && node.blocks?.read(index * BLOCK_BYTES, BLOCK_BYTES)) ?? [];
    if (!block || !data || node.isUnmade) return;
    block.stamp = `${mark}${stampOf(node.attr)}#${++this.serial}`;
    this.store(node, index, data, block.stamp, undefined);
  }

  private store(node: Node, index: number, data: Buffer, stamp: string, offered: Copy | undefined): void {
    if (offered?.stamp !== stamp || !this.isOnDisk(node, index))
      this.disk?.store(node.attr, index, data, stamp);
  }
}
