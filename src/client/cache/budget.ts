// Holds listings and small files together within cacheSize, dropping the least recently used.
import { LRUCache } from 'lru-cache';
import type { Node } from './node';

/** Measured: an entry, its node and attributes, and the collector's slack. */
export const ENTRY_BYTES = 1280;
const CONTENT_OVERHEAD_BYTES = 1024;
const MUCH_FREED_BYTES = 8 * 1024 * 1024;

const weightOf = ({ directory, content }: Node): number =>
  directory ? (directory.entries.size + 1) * ENTRY_BYTES : (content?.length ?? 0) + CONTENT_OVERHEAD_BYTES;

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
        if (node.content || reason === 'evict') this.noteFreed(weight);
        if (reason !== 'evict') return;
        node.content = undefined;
        if (node.directory) listener.onDirectoryEvicted(node);
      },
    });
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
