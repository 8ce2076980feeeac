// What the kernel is given of the cache, and for how long it may keep it.
import { FsError } from '../../protocol/errors';
import type { KernelPages } from '../kernel-cache';
import type { Entry, Node, Place } from './node';
import type { Tree } from './tree';
import type { Trust } from './trust';

export class KernelCopies {
  /**
   * The strict lookups in flight. The kernel ignores a lookup's attributes if it has been given others since it asked,
   * and those may be older. So it may keep none meanwhile.
   */
  strictLookups = 0;
  private uncacheable: Place[] = [];

  constructor(
    private readonly tree: Tree,
    private readonly trust: Trust,
  ) {}

  find(id: number): Node | undefined {
    return this.tree.findInKernel(id);
  }

  /** The node that the kernel knows by this number. */
  node(id: number): Node {
    const node = this.find(id);
    if (!node) throw new FsError('ESTALE');
    return node;
  }

  /** Call it for each reply that gives the node to the kernel. */
  addReference(node: Node): void {
    this.tree.addKernelReference(node);
  }

  forget(id: number, references: number): void {
    const node = this.find(id);
    if (node) this.tree.dropKernelReferences(node, references);
  }

  /** The kernel treats the directory as removed and allows nothing in it. If it reappears, it needs a new node. */
  onTakenForRemoved(dir: Node): void {
    this.tree.retire(dir);
  }

  /** Returns for how many milliseconds the kernel may cache the name. */
  grantName(entry: Entry, isHeld: boolean): number {
    if (entry.node) entry.node.shownIn = entry.parent;
    const isUncacheable = this.uncacheable.some(
      ({ parent, name }) => parent === entry.parent && name === entry.name,
    );
    return this.trust.grantNameToKernel(entry, isHeld || isUncacheable);
  }

  /** Stops the kernel from caching these names, until the next call replaces them. */
  withhold(places: Place[]): void {
    this.uncacheable = places;
    for (const { parent, name } of places) {
      const entry = parent.directory?.entries.get(name);
      if (entry) this.trust.dropKernelName(entry, 'revalidate');
    }
  }

  /** For how many milliseconds the kernel may cache the attributes: 0 if they are about to change without a drop. */
  grantAttributes(node: Node, isChanging: boolean): number {
    return isChanging || this.strictLookups > 0 ? 0 : this.trust.grantAttributesToKernel(node);
  }

  /** Whether the kernel may keep its pages as it opens the file. */
  grantPages(node: Node): boolean {
    return this.trust.grantPagesToKernel(node);
  }

  /** As `grantPages`, for a directory. Unless it is `bypass`, call `onListingClosed` in the end. */
  grantListing(dir: Node): KernelPages {
    return this.trust.grantListingToKernel(dir);
  }

  onListingFilled(dir: Node): void {
    this.trust.onKernelListingFilled(dir);
  }

  onListingClosed(dir: Node): void {
    this.trust.onKernelListingClosed(dir);
  }

  onSizeShown(node: Node, size: number): void {
    node.kernelSize = size;
  }

  /** `end` is the offset after the last byte. */
  onWritten(node: Node, end: number, hasBypassedPages: boolean): void {
    node.kernelSize = Math.max(node.kernelSize, end);
    if (!hasBypassedPages) this.trust.onKernelPagesFilled(node);
  }

  dropName(entry: Entry): void {
    this.trust.forceKernelToDropName(entry, 'detach');
  }

  dropAttributes(node: Node): void {
    this.trust.dropKernelAttributes(node);
  }

  dropAllAttributes(): void {
    for (const node of this.tree.allNodes()) this.trust.dropKernelAttributes(node);
  }

  /** As `dropPages`, unless the kernel has read and written none since the last drop. */
  dropAnyPages(node: Node): void {
    this.trust.dropAnyKernelPages(node);
  }

  /** Also makes the kernel write out the pages that were changed through a mapping. */
  dropPages(node: Node): void {
    this.trust.dropKernelPages(node);
  }
}
