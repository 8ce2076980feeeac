// Holds listings and small files together within cacheSize, dropping the least recently used.
import { LRUCache } from 'lru-cache';
import { BLOCK_BYTES, type Node } from './node';
import { PACKED_NAME_BYTES } from './packed-names';

/** Measured: an entry, its node and attributes, and the collector's slack. */
export const ENTRY_BYTES = 1280;
const DIRECTORY_SHARE = 0.6;
const LEAST_ENTRIES_PER_DIRECTORY = 8192;
const CONTENT_OVERHEAD_BYTES = 1024;
const MUCH_FREED_BYTES = 8 * 1024 * 1024;

function weightOf({ directory, content, unconfirmed, writtenBlocks }: Node): number {
  if (directory)
    return (directory.entries.size + 1) * ENTRY_BYTES + (directory.packed?.size ?? 0) * PACKED_NAME_BYTES;
  const wholeBytes = (content ?? unconfirmed?.data)?.buffer.byteLength ?? 0;
  return wholeBytes + (writtenBlocks?.size ?? 0) * BLOCK_BYTES + CONTENT_OVERHEAD_BYTES;
}

export interface BudgetListener {
  onDirectoryEvicted(dir: Node): void;
  onMuchFreed(): void;
}

export class Budget {
  private readonly used: LRUCache<Node, number>;
  private freedBytes = 0;

  constructor(
    readonly limit: number,
    private readonly listener: BudgetListener,
  ) {
    this.used = new LRUCache<Node, number>({
      maxSize: Math.max(limit, 1),
      sizeCalculation: (weight) => Math.max(Math.min(weight, limit), 1),
      dispose: (weight, node, reason) => {
        if (!node.directory || reason === 'evict') this.noteFreed(weight);
        if (reason !== 'evict') return;
        node.forgetData();
        if (node.directory) listener.onDirectoryEvicted(node);
      },
    });
  }

  /** The most entries that one directory may have. */
  get entriesPerDirectory(): number {
    return Math.max(Math.floor((DIRECTORY_SHARE * this.limit) / ENTRY_BYTES), LEAST_ENTRIES_PER_DIRECTORY);
  }

  /** A directory that is too large has half of those entries, and spends the rest of its share on these. */
  get packedNamesPerDirectory(): number {
    return (this.entriesPerDirectory / 2) * (ENTRY_BYTES / PACKED_NAME_BYTES);
  }

  get bytes(): number {
    return this.used.calculatedSize;
  }

  /** Marks the node as just used, at its present size. */
  charge(node: Node): void {
    const weight = weightOf(node);
    const charged = this.used.get(node);
    if (charged === weight) return;
    if (charged !== undefined) this.used.delete(node);
    this.used.set(node, weight);
  }

  holds(node: Node): boolean {
    return this.used.has(node);
  }

  release(node: Node): void {
    this.used.delete(node);
  }

  private noteFreed(bytes: number): void {
    this.freedBytes += bytes;
    if (this.freedBytes < MUCH_FREED_BYTES) return;
    this.freedBytes = 0;
    this.listener.onMuchFreed();
  }
}
