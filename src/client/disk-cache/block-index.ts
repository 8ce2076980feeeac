// Which blocks are stored, the least recently used first. A block's file is named KEY-KIB, so that one
// look at the directory gives all their sizes.
//
// A full cache of the default size has 131,072 blocks, so each takes only a short string and a small integer here.

const KiB = 1024;
const NAME = /^([0-9a-f]{32})-([1-9]\d{0,2})$/;
/** Each block counts for at least this much, which bounds their number and the memory for this index. */
const LEAST_KIB = 16;
const DISK_BLOCK_KIB = 4;

// The bits of a block's integer.
const KIB_BITS = 0x3ff;
/** The block is from an earlier mount, and its place in the LRU order is not known yet. */
const UNORDERED = 0x400;
/** The current count of the directory has not seen the block yet. */
const UNCOUNTED = 0x800;

export const kibFor = (bytes: number): number => Math.ceil(bytes / KiB / DISK_BLOCK_KIB) * DISK_BLOCK_KIB;

export const weightOf = (kib: number): number => Math.max(kib, LEAST_KIB) * KiB;

export const isBlockName = (name: string): boolean => NAME.test(name);

/** A packed key is half as long, and is no slice that would keep a longer string in memory. */
const pack = (key: string): string => Buffer.from(key, 'hex').toString('latin1');
const unpack = (packed: string): string => Buffer.from(packed, 'latin1').toString('hex');

export class BlockIndex {
  bytes = 0;
  private blocks = new Map<string, number>();
  /** Blocks that have probably had their last use. They go first. */
  private readonly spent = new Set<string>();
  private hasUnordered = false;
  private hasCounted = false;

  get oldest(): string | undefined {
    const packed = this.spent.keys().next().value ?? this.blocks.keys().next().value;
    return packed === undefined ? undefined : unpack(packed);
  }

  kibOf(key: string): number | undefined {
    const bits = this.blocks.get(pack(key));
    return bits === undefined ? undefined : bits & KIB_BITS;
  }

  /** Also makes the block the most recently used. */
  set(key: string, kib: number): void {
    this.delete(key);
    this.blocks.set(pack(key), kib);
    this.bytes += weightOf(kib);
  }

  markSpent(key: string): void {
    if (this.blocks.has(pack(key))) this.spent.add(pack(key));
  }

  isSpent(key: string): boolean {
    return this.spent.has(pack(key));
  }

  delete(key: string): void {
    this.forget(pack(key));
  }

  /** To match the index to the directory: call this, then `count` for each block file, and then `endCount`. */
  startCount(): void {
    for (const [packed, bits] of this.blocks) this.blocks.set(packed, bits | UNCOUNTED);
  }

  /** Returns false if the index has another file for the same key. */
  count(name: string): boolean {
    const [, key = '', size] = NAME.exec(name) ?? [];
    const [packed, kib] = [pack(key), Number(size)];
    const bits = this.blocks.get(packed);
    if (bits !== undefined && (bits & KIB_BITS) !== kib) return false;
    if (bits === undefined) this.bytes += weightOf(kib);
    this.blocks.set(packed, bits === undefined ? kib | (this.hasCounted ? 0 : UNORDERED) : bits & ~UNCOUNTED);
    return true;
  }

  endCount(): void {
    for (const [packed, bits] of this.blocks) if (bits & UNCOUNTED) this.forget(packed);
    this.hasUnordered ||= !this.hasCounted;
    this.hasCounted = true;
  }

  /** Sorts the unused blocks of earlier mounts to the front, by their last use. Only the first call does anything. */
  async order(lastUseOf: (name: string) => Promise<number>): Promise<void> {
    if (!this.hasUnordered) return;
    this.hasUnordered = false;
    const unordered = [...this.blocks.keys()].filter((packed) => this.kibIfUnordered(packed));
    const times = new Float64Array(unordered.length);
    for (const [at, packed] of unordered.entries())
      times[at] = await lastUseOf(`${unpack(packed)}-${this.kibIfUnordered(packed)}`);
    const ordered = new Map<string, number>();
    for (const at of Uint32Array.from(times.keys()).sort((a, b) => (times[a] ?? 0) - (times[b] ?? 0))) {
      const packed = unordered[at] ?? '';
      if (this.kibIfUnordered(packed)) ordered.set(packed, 0);
    }
    for (const [packed, bits] of this.blocks) ordered.set(packed, bits & KIB_BITS);
    this.blocks = ordered;
  }

  /** Returns 0 for a block that is ordered or unknown. */
  private kibIfUnordered(packed: string): number {
    const bits = this.blocks.get(packed) ?? 0;
    return bits & UNORDERED ? bits & KIB_BITS : 0;
  }

  private forget(packed: string): void {
    const bits = this.blocks.get(packed);
    if (bits !== undefined) this.bytes -= weightOf(bits & KIB_BITS);
    this.blocks.delete(packed);
    this.spent.delete(packed);
  }
}
