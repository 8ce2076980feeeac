// Holds listings and file data together within cacheSize, dropping the least recently used.
import { LRUCache } from 'lru-cache';
import type { Node } from './node';
import { PACKED_NAME_BYTES } from './packed-names';

/** Measured: an entry, its node and attributes, and the collector's slack. */
export const ENTRY_BYTES = 1280;
const DIRECTORY_SHARE = 0.6;
const LEAST_ENTRIES_PER_DIRECTORY = 8192;
/** A file's table of blocks, its buffer's own objects, and the collector's slack. */
const FILE_OVERHEAD_BYTES = 2048;
/** Extra room, on top of the limit, for the block tables of files whose data was evicted. */
const TABLES_SHARE = 1 / 16;
const MUCH_FREED_BYTES = 8 * 1024 * 1024;

function weightOf({ directory, blocks }: Node): number {
  if (directory)
    return (directory.entries.size + 1) * ENTRY_BYTES + (directory.packed?.size ?? 0) * PACKED_NAME_BYTES;
  return (blocks?.bytes ?? 0) + FILE_OVERHEAD_BYTES;
}

export interface BudgetListener {
  onDirectoryEvicted(dir: Node): void;
  /** Returns whether the file's table is worth keeping without its data. */
  unloadFile(file: Node): boolean;
  onFileEvicted(file: Node): void;
  onMuchFreed(): void;
}

export class Budget {
  private readonly used: LRUCache<Node, number>;
  private readonly tables: LRUCache<Node, number>;
  private freedBytes = 0;

  constructor(
    readonly limit: number,
    private readonly listener: BudgetListener,
  ) {
    this.used = new LRUCache<Node, number>({
      maxSize: Math.max(limit, 1),
      sizeCalculation: (weight) => Math.max(Math.min(weight, limit), 1),
      dispose: (weight, node, reason) => {
        if (reason !== 'evict') return;
        this.noteFreed(weight);
        if (node.directory) listener.onDirectoryEvicted(node);
        else if (listener.unloadFile(node)) this.tables.set(node, weightOf(node));
        else listener.onFileEvicted(node);
      },
    });
    const tablesLimit = Math.ceil((limit + 1) * TABLES_SHARE);
    this.tables = new LRUCache<Node, number>({
      maxSize: tablesLimit,
      sizeCalculation: (weight) => Math.min(weight, tablesLimit),
      dispose: (_, node, reason) => {
        if (reason === 'evict') listener.onFileEvicted(node);
      },
    });
  }

  /** The most entries that one directory may have. */
  get entriesPerDirectory(): number {
    return Math.max(Math.floor((DIRECTORY_SHARE * this.limit) / ENTRY_BYTES), LEAST_ENTRIES_PER_DIRECTORY);
  }

  /** An oversized directory keeps half of `entriesPerDirectory`, and spends the rest of its share on packed names. */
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
    if (charged !== undefined && charged > weight && !node.directory) this.noteFreed(charged - weight);
    (charged === undefined ? this.tables : this.used).delete(node);
    this.used.set(node, weight);
  }

  holds(node: Node): boolean {
    return this.used.has(node);
  }

  release(node: Node): void {
    if (!node.directory) this.noteFreed(this.used.peek(node) ?? 0);
    this.used.delete(node);
    this.tables.delete(node);
  }

  private noteFreed(bytes: number): void {
    this.freedBytes += bytes;
    if (this.freedBytes < MUCH_FREED_BYTES) return;
    this.freedBytes = 0;
    this.listener.onMuchFreed();
  }
}
