// Holds listings and small files together within cacheSize, dropping the least recently used.
import { LRUCache } from 'lru-cache';
import type { Node } from './node';

/** Measured: an entry, its node and attributes, and the collector's slack. */
export const ENTRY_BYTES = 1200;
const CONTENT_OVERHEAD_BYTES = 400;

const weightOf = ({ directory, content }: Node): number =>
  directory ? (directory.entries.size + 1) * ENTRY_BYTES : (content?.length ?? 0) + CONTENT_OVERHEAD_BYTES;

export class Budget {
  private readonly used: LRUCache<Node, number>;

  constructor(
    readonly limit: number,
    evictDirectory: (node: Node) => void,
  ) {
    this.used = new LRUCache<Node, number>({
      maxSize: Math.max(limit, 1),
      sizeCalculation: (weight) => Math.max(Math.min(weight, limit), 1),
      dispose: (_weight, node, reason) => {
        if (reason !== 'evict') return;
        node.content = undefined;
        // Later, so that calls which have just been answered still find their entries.
        if (node.directory) setImmediate(() => this.holds(node) || evictDirectory(node));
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
}
