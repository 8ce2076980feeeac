// Which blocks are stored, the least recently used first. A block's file is named KEY-KIB, so that one
// look at the directory gives all their sizes.

const KiB = 1024;
const NAME = /^([0-9a-f]{32})-(\d{1,3})$/;
/** Each block counts for at least this much, which bounds their number and the memory for this index. */
const LEAST_KIB = 16;
const DISK_BLOCK_KIB = 4;

export const kibFor = (bytes: number): number => Math.ceil(bytes / KiB / DISK_BLOCK_KIB) * DISK_BLOCK_KIB;

export const weightOf = (kib: number): number => Math.max(kib, LEAST_KIB) * KiB;

export class BlockIndex {
  bytes = 0;
  private sizes = new Map<string, number>();

  get keys(): string[] {
    return [...this.sizes.keys()];
  }

  get oldest(): string | undefined {
    return this.sizes.keys().next().value;
  }

  kibOf(key: string): number | undefined {
    return this.sizes.get(key);
  }

  nameOf(key: string): string | undefined {
    const kib = this.sizes.get(key);
    return kib === undefined ? undefined : `${key}-${kib}`;
  }

  /** Also makes it the most recently used. */
  set(key: string, kib: number): void {
    this.delete(key);
    this.sizes.set(key, kib);
    this.bytes += weightOf(kib);
  }

  delete(key: string): void {
    const kib = this.sizes.get(key);
    if (kib !== undefined) this.bytes -= weightOf(kib);
    this.sizes.delete(key);
  }

  /** Follows what the directory holds. Returns the names that are a second file for their key. */
  reconcile(names: string[]): string[] {
    const present = new Set(names);
    for (const key of this.keys) if (!present.has(this.nameOf(key) ?? '')) this.delete(key);
    const surplus: string[] = [];
    for (const name of names) {
      const [, key, kib] = NAME.exec(name) ?? [];
      if (key === undefined) continue;
      if (!this.sizes.has(key)) this.set(key, Number(kib));
      else if (this.nameOf(key) !== name) surplus.push(name);
    }
    return surplus;
  }

  /** Puts those of the keys that are still stored first, in this order. */
  makeOldest(keys: string[]): void {
    const first = keys.flatMap((key) => {
      const kib = this.sizes.get(key);
      return kib === undefined ? [] : [[key, kib] as const];
    });
    this.sizes = new Map([...first, ...this.sizes]);
  }
}
