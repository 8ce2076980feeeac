// The table of one file's cached data. The file is cut into blocks, each of which is in memory, on the local disk,
// both, or neither. block-store.ts decides how far they are trusted.
//
//     0               baseBytes                zerosFrom       size
//     | as in `base`   |  unknown               | zeros         |      where the table has no block
import { partOf } from '../../protocol/buffer-pool';
import { LIMITS, blockAt } from '../../protocol/limits';
import type { Attr } from '../../protocol/structs';
import { isStampOf } from './versions';

export const BLOCK_BYTES = LIMITS.blockBytes;
/** What a row of the table takes in memory. */
const ROW_BYTES = 128;
const EMPTY = Buffer.allocUnsafeSlow(0);

/** The memory of the last block that passed through to the disk. A long write would otherwise keep the collector busy. */
let spare: Buffer | undefined;
/** An open file may hold on to the blocks of a small file, so only later ones are used again. */
const isReusable = (index: number): boolean => index * BLOCK_BYTES >= LIMITS.readBytes;

export interface Block {
  /** How many bytes from the block's start are known. */
  length: number;
  /** Those bytes, and room for more. Undefined if they are only on disk. */
  memory: Buffer | undefined;
  /** The stamp of its copy on disk. Undefined if it has changed since it was stored. */
  stamp: string | undefined;
  /** Somebody else has changed the file since the block was cached, so only its digest is of use. */
  isOutdated: boolean;
}

export { blockAt };

export function blocksIn(size: number): number[] {
  const indexes = [];
  for (let index = 0; index * BLOCK_BYTES < size; index++) indexes.push(index);
  return indexes;
}

export class FileBlocks {
  /** Oldest first. */
  readonly table = new Map<number, Block>();
  /** What the table and its blocks take in memory. */
  bytes = 0;
  /** How many blocks are in memory. */
  loaded = 0;
  /** The blocks may answer a read without the server. */
  isCurrent = false;
  /** This mount has written to the file since the server last sent or confirmed all of it. */
  isWritten = false;
  /** Whether a stamp must match the ctime of `base` too, and not only its size and mtime. */
  countsCtime = false;
  private baseBytes: number;
  private zerosFrom: number;

  constructor(
    /** The file's size, including this mount's unanswered writes. */
    public size: number,
    /** The file's version before this mount changed it. */
    public base: Attr,
  ) {
    this.baseBytes = this.zerosFrom = size;
  }

  /** Undefined if any byte is unknown. Short only at the end of the file, and valid only until the next write. */
  read(offset: number, length: number, mayBeOutdated = false): Buffer[] | undefined {
    const end = Math.min(offset + length, this.size);
    const parts: Buffer[] = [];
    for (let index = blockAt(offset); Math.max(index * BLOCK_BYTES, offset) < end; index++) {
      const block = this.table.get(index);
      if (block && (!block.memory || (block.isOutdated && !mayBeOutdated))) return undefined;
      const data = this.completed(index, block?.memory ? partOf(block.memory, 0, block.length) : EMPTY);
      if (!data) return undefined;
      const start = index * BLOCK_BYTES;
      parts.push(partOf(data, Math.max(offset - start, 0), end - start));
    }
    return parts;
  }

  /** The block's bytes, if this copy from the disk has them. */
  fromStored(index: number, data: Buffer, stamp: string): Buffer | undefined {
    const known = this.knownPartOf(index, data, stamp);
    return known && this.completed(index, known);
  }

  /** Loads the part of a copy from the disk that is still valid. */
  load(index: number, data: Buffer, stamp: string): void {
    const known = this.table.get(index)?.memory ? undefined : this.knownPartOf(index, data, stamp);
    if (known?.length) this.set(index, known, stamp);
  }

  /** Replaces the block with a copy of `data`. A number is the length of a block that is only on disk. */
  set(index: number, data: Buffer | number, stamp: string | undefined): void {
    const isHeld = typeof data !== 'number';
    const block = this.add(index, isHeld ? data.length : data, stamp);
    if (isHeld) this.makeRoom(block, data.length).set(data);
  }

  /** `part` lies in one block. It is kept only if the bytes before it there are known. */
  write(offset: number, part: Buffer): void {
    const index = blockAt(offset);
    const [start, end] = [offset % BLOCK_BYTES, (offset % BLOCK_BYTES) + part.length];
    if (this.table.has(index) && !this.table.get(index)?.memory) this.forget(index);
    const block = this.table.get(index) ?? this.add(index, 0, undefined);
    if (start > block.length && index * BLOCK_BYTES + block.length < this.zerosFrom)
      return this.skip(offset, part.length);
    const memory = this.makeRoom(block, end, isReusable(index));
    if (start > block.length) memory.fill(0, block.length, start);
    memory.set(part, start);
    if (start === 0 && end >= block.length) block.isOutdated = false;
    block.length = Math.max(block.length, end);
    block.stamp = undefined;
    this.size = Math.max(this.size, offset + part.length);
  }

  /** As `write`, without keeping the bytes. */
  skip(offset: number, length: number): void {
    this.size = Math.max(this.size, offset + length);
    this.forget(blockAt(offset));
  }

  resize(size: number): void {
    this.size = size;
    this.baseBytes = Math.min(this.baseBytes, size);
    this.zerosFrom = Math.min(this.zerosFrom, size);
    for (const [index, block] of this.table) {
      const left = size - index * BLOCK_BYTES;
      if (left <= 0) this.remove(index);
      else block.length = Math.min(block.length, left);
    }
  }

  /** Marks all blocks as outdated, after somebody else has changed an unknown part of the file. */
  restart(size: number, base: Attr, countsCtime: boolean): void {
    for (const [index, block] of this.table) {
      if (block.memory) block.isOutdated = true;
      else this.remove(index);
    }
    this.countsCtime = countsCtime;
    this.size = this.baseBytes = this.zerosFrom = size;
    this.base = base;
    this.isCurrent = false;
  }

  /** Frees the block's memory. Its row stays if `keepsRow` and the disk has it. */
  unload(index: number, keepsRow: boolean): void {
    const block = this.table.get(index);
    if (isReusable(index) && block?.memory?.length === BLOCK_BYTES) spare = block.memory;
    if (!keepsRow || block?.stamp === undefined || block.isOutdated) return this.forget(index);
    this.free(block);
  }

  /** All bytes become unknown. */
  clear(): void {
    for (const index of this.table.keys()) this.remove(index);
    this.baseBytes = 0;
    this.zerosFrom = this.size;
    this.isCurrent = false;
  }

  /** The block's bytes become unknown. */
  forget(index: number): void {
    this.remove(index);
    this.baseBytes = Math.min(this.baseBytes, index * BLOCK_BYTES);
    this.zerosFrom = Math.max(this.zerosFrom, Math.min((index + 1) * BLOCK_BYTES, this.size));
  }

  private knownPartOf(index: number, data: Buffer, stamp: string): Buffer | undefined {
    const block = this.table.get(index);
    if (block) return block.stamp === stamp && !block.isOutdated ? data.subarray(0, block.length) : undefined;
    const length = Math.max(this.baseBytes - index * BLOCK_BYTES, 0);
    return isStampOf(this.base, stamp, this.countsCtime) ? data.subarray(0, length) : undefined;
  }

  /** All of the block, given its first bytes. */
  private completed(index: number, known: Buffer): Buffer | undefined {
    const start = index * BLOCK_BYTES;
    const length = Math.max(Math.min(this.size - start, BLOCK_BYTES), 0);
    if (known.length >= length) return partOf(known, 0, length);
    return start + known.length >= this.zerosFrom ? Buffer.concat([known], length) : undefined;
  }

  private add(index: number, length: number, stamp: string | undefined): Block {
    const block = { length, memory: undefined, stamp, isOutdated: false };
    this.remove(index);
    this.table.set(index, block);
    this.bytes += ROW_BYTES;
    return block;
  }

  private remove(index: number): void {
    const block = this.table.get(index);
    if (!block) return;
    this.table.delete(index);
    this.bytes -= ROW_BYTES;
    this.free(block);
  }

  private free(block: Block): void {
    if (!block.memory) return;
    this.bytes -= block.memory.length;
    this.loaded--;
    block.memory = undefined;
  }

  /** Room doubles, so that many small writes copy little. */
  private makeRoom(block: Block, length: number, takesSpare = false): Buffer {
    const { memory = EMPTY } = block;
    if (length <= memory.length) return memory;
    if (!block.memory) this.loaded++;
    // Unpooled, because a slice of Node's shared pool would keep the whole pool alive.
    block.memory =
      (takesSpare && spare) ||
      Buffer.allocUnsafeSlow(Math.min(Math.max(length, 2 * memory.length), BLOCK_BYTES));
    if (takesSpare) spare = undefined;
    if (memory.length > 0) block.memory.set(memory);
    this.bytes += block.memory.length - memory.length;
    return block.memory;
  }
}
