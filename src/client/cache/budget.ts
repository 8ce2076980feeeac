// Holds listings and file data together within cacheSize, dropping the least recently used of either. Data goes first,
// down to its share: the kernel's pages may still have it, while a file that is evicted with its listing leaves those too.
import { LRUCache } from 'lru-cache';
import type { Node } from './node';
import { PACKED_NAME_BYTES } from './packed-names';

/** Measured: an entry, its node and attributes, and the collector's slack. */
export const ENTRY_BYTES = 1280;
const DIRECTORY_SHARE = 0.6;
const DATA_SHARE = 0.4;
const LEAST_ENTRIES_PER_DIRECTORY = 8192;
/** A file's table of blocks, its buffer's own objects, and the collector's slack. */
const FILE_OVERHEAD_BYTES = 2048;
/** Extra room, on top of the limit, for the block tables of files whose data was evicted. */
const TABLES_SHARE = 1 / 16;
/** The kernel's directories cannot be evicted. Those beyond this many take room from the rest, down to its least share. */
const FREE_KERNEL_DIRECTORIES = 10_000;
const LEAST_SHARE = 2 / 3;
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
  /** How many directories the kernel remembers. */
  kernelDirectories = 0;
  private readonly directories: LRUCache<Node, number>;
  private readonly files: LRUCache<Node, number>;
  private readonly tables: LRUCache<Node, number>;
  private freedBytes = 0;

  constructor(
    readonly limit: number,
    private readonly listener: BudgetListener,
  ) {
    const options: LRUCache.Options<Node, number, unknown> = {
      maxSize: Math.max(limit, 1),
      sizeCalculation: (weight) => Math.max(Math.min(weight, limit), 1),
      dispose: (weight, node, reason) => {
        if (reason !== 'evict') return;
        this.noteFreed(weight);
        if (node.directory) listener.onDirectoryEvicted(node);
        else if (listener.unloadFile(node)) this.tables.set(node, weightOf(node));
        else listener.onFileEvicted(node);
      },
    };
    this.directories = new LRUCache(options);
    this.files = new LRUCache(options);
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
    return this.directories.calculatedSize + this.files.calculatedSize;
  }

  /** Marks the node as just used, at its present size. */
  charge(node: Node): void {
    const weight = weightOf(node);
    const used = this.kindOf(node);
    const charged = used.get(node);
    if (charged === weight) return;
    if (charged !== undefined && charged > weight && !node.directory) this.noteFreed(charged - weight);
    (charged === undefined ? this.tables : used).delete(node);
    used.set(node, weight);
    while (this.bytes > this.room && this.directories.size + this.files.size > 1)
      this.kindToShrink(node).pop();
  }

  holds(node: Node): boolean {
    return this.kindOf(node).has(node);
  }

  release(node: Node): void {
    if (!node.directory) this.noteFreed(this.files.peek(node) ?? 0);
    this.kindOf(node).delete(node);
    this.tables.delete(node);
  }

  private get room(): number {
    const taken = Math.max(this.kernelDirectories - FREE_KERNEL_DIRECTORIES, 0) * ENTRY_BYTES;
    return Math.max(this.limit - taken, this.limit * LEAST_SHARE, 1);
  }

  private kindOf({ directory }: Node): LRUCache<Node, number> {
    return directory ? this.directories : this.files;
  }

  /** The node that has just been used stays. */
  private kindToShrink(latest: Node): LRUCache<Node, number> {
    const { files, directories } = this;
    if (files.size === (latest.directory ? 0 : 1)) return directories;
    if (directories.size === (latest.directory ? 1 : 0)) return files;
    return files.calculatedSize > this.room * DATA_SHARE ? files : directories;
  }

  private noteFreed(bytes: number): void {
    this.freedBytes += bytes;
    if (this.freedBytes < MUCH_FREED_BYTES) return;
    this.freedBytes = 0;
    this.listener.onMuchFreed();
  }
}
