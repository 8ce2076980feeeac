// Holds listings and small files together within cacheSize, dropping the least recently used.
import { LRUCache } from 'lru-cache';
import { returnFreeMemory } from '../../platform/process';
import type { Node } from './node';

/** Measured: an entry, its node and attributes, and the collector's slack. */
export const ENTRY_BYTES = 1280;
const CONTENT_OVERHEAD_BYTES = 1024;
const TRIM_AFTER_BYTES = 8 * 1024 * 1024;

const weightOf = ({ directory, content }: Node): number =>
  directory ? (directory.entries.size + 1) * ENTRY_BYTES : (content?.length ?? 0) + CONTENT_OVERHEAD_BYTES;

export class Budget {
  private readonly used: LRUCache<Node, number>;
  private freedBytes = 0;

  constructor(
    readonly limit: number,
    evictDirectory: (node: Node) => void,
  ) {
    this.used = new LRUCache<Node, number>({
      maxSize: Math.max(limit, 1),
      sizeCalculation: (weight) => Math.max(Math.min(weight, limit), 1),
      dispose: (weight, node, reason) => {
        if (node.content || reason === 'evict') this.noteFreed(weight);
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

  private noteFreed(bytes: number): void {
    this.freedBytes += bytes;
    if (this.freedBytes < TRIM_AFTER_BYTES) return;
    this.freedBytes = 0;
    returnFreeMemory();
  }
}
