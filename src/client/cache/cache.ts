// The cache owns what the client knows of the server's files, and alone decides how far that is trusted
// (trust.ts). It does no I/O and never waits: the folders above ask it first, and give it each reply and
// notice in the order of arrival, so the latest information about a name always wins.
//
// The trade-off: it answers from memory on the strength of the server's notices. A change made elsewhere
// is therefore missed while its notice is on the way, and for up to 30 s if none can be sent.
import type { Clock } from '../../platform/clock';
import type { Identity } from '../../protocol/identity';
import type { Attr } from '../../protocol/structs';
import type { KernelCache } from '../kernel-cache';
import { BlockStore, type Disk } from './block-store';
import { Budget } from './budget';
import { Inodes } from './inodes';
import { KernelCopies } from './kernel-copies';
import { Listings } from './listings';
import { Names } from './names';
import type { Node } from './node';
import { Notices } from './notices';
import { onChangedHere } from './origins';
import { Overlay } from './overlay';
import type { ShownTable } from './shown';
import { Tree, type TreeListener } from './tree';
import { type KernelView, Trust, type TrustPolicy } from './trust';
import { UnderWay } from './under-way';

export * as effects from './effects';
export { UNRELIABLE, sameSizeAndMtime, sameVersion, stampOf } from './versions';
export { ENTRY_BYTES } from './budget';
export { type Copy, SMALL_FILE_BYTES, isSmallFile, joined } from './block-store';
export { BLOCK_BYTES, blockAt, blocksIn } from './file-blocks';
export type { ListingProgress } from './listings';
export type { Found, Made } from './names';
export { isOwnName, isOwnVersion } from './origins';
export type { FileInUse, LocalChange, LocalChangeOf } from './local-change';
export { nodesChangedBy, sizeSetBy } from './local-change';
export type { PredictableChange, Layer } from './overlay';
export type { KernelView };
export {
  DOTS,
  type Entry,
  type ListedName,
  type Node,
  type Place,
  directoryOf,
  lastKnownAt,
  placeKey,
} from './node';

/** The read-only part of `Trust`, which other folders may use. */
export type TrustQuestions = Pick<
  Trust,
  | 'isStrict'
  | 'isOffline'
  | 'isOfflineFor'
  | 'mayGoOffline'
  | 'mayOpenFromCache'
  | 'isListingDue'
  | 'isDataTooOld'
  | 'hasFreshAttributes'
  | 'mayShowAttributes'
  | 'isComplete'
  | 'hasHadAllNames'
  | 'isWatchedByServer'
  | 'mayAnswerListing'
  | 'isVolatile'
  | 'isKnownAbsent'
  | 'isFreshName'
  | 'isFreshlyAbsent'
  | 'isBusy'
  | 'isChangedHere'
  | 'isWrittenByOthers'
  | 'mayOpenDirectory'
  | 'versionOfData'
  | 'isDataCurrent'
  | 'kernelHasPages'
>;

export interface CacheOptions extends TrustPolicy {
  limitBytes: number;
  /** Undefined without `cacheDir`. */
  disk: Disk | undefined;
  /** Called each time that some megabytes have been freed. */
  onMuchFreed: () => void;
}

type Access = Record<'readable' | 'writable', boolean>;

export class Cache {
  readonly root: Node;
  readonly trust: TrustQuestions;
  readonly names: Names;
  readonly listings: Listings;
  readonly inodes: Omit<Inodes, 'update'>;
  readonly blocks: BlockStore;
  readonly underWay: UnderWay;
  readonly notices: Notices;
  readonly overlay: Overlay;
  readonly kernel: KernelCopies;
  readonly shown: Pick<ShownTable, 'contents' | 'restore'>;
  private readonly tree: Tree;
  private readonly budget: Budget;

  constructor(options: CacheOptions, clock: Clock, kernelCache: KernelCache) {
    const trust = new Trust(clock, kernelCache, options);
    const budget: Budget = new Budget(options.limitBytes, {
      // Deferred, so that calls which have just been answered still find their entries.
      onDirectoryEvicted: (dir) =>
        clock.setImmediate(() => {
          if (!budget.holds(dir)) tree.evict(dir);
        }),
      unloadFile: (file) => blocks.unload(file),
      onFileEvicted: (file) => blocks.onEvicted(file),
      onMuchFreed: options.onMuchFreed,
    });
    const blocks = new BlockStore(trust, budget, options.disk);
    const inodes = new Inodes(trust, blocks);
    const tree = new Tree(trust, inodes, budget);
    this.root = tree.root;
    this.trust = trust;
    this.names = new Names(tree, trust, budget);
    this.listings = new Listings(tree, trust, budget);
    this.inodes = inodes;
    this.blocks = blocks;
    this.underWay = new UnderWay(blocks);
    this.notices = new Notices(tree, inodes, blocks, trust);
    this.overlay = new Overlay(tree, trust, inodes, blocks);
    this.kernel = new KernelCopies(tree, trust);
    this.shown = tree.shown;
    this.tree = tree;
    this.budget = budget;
  }

  get usage(): { bytes: number; limit: number } {
    return { bytes: this.budget.bytes, limit: this.budget.limit };
  }

  /** Records a known file's attributes from any reply. With `sentAt`, their `ttl` is renewed from that time. */
  recordAttributes(node: Node, attr: Attr, view: KernelView, sentAt?: number): void {
    this.tree.recordAttributes(node, attr, view, sentAt);
  }

  /** As `recordAttributes`, for the outcome of a change by this mount. The server may have failed to describe it. */
  recordOwnChange(node: Node, attr: Attr | undefined, view: KernelView = 'kernel-knows'): void {
    if (!attr) return this.inodes.invalidate(node);
    this.recordAttributes(node, attr, view);
    onChangedHere(node);
  }

  knows(ino: bigint): boolean {
    return this.tree.find(ino) !== undefined;
  }

  nodeWith({ ino, generation }: Identity): Node | undefined {
    const node = this.tree.find(ino);
    return node?.attr.generation === generation ? node : undefined;
  }

  directoryWith(identity: Identity): Node | undefined {
    const node = this.nodeWith(identity);
    return node?.directory ? node : undefined;
  }

  /** A pin has delivered the file, and the server has given it its own identity and times. */
  reidentify(before: Attr, now: Attr): void {
    const node = this.nodeWith(before);
    const shown = this.tree.shown.onDelivered(node?.shown, before, now);
    if (!node) return;
    if (now.ino !== before.ino || now.generation !== before.generation) this.tree.identify(node, now);
    node.shown = shown;
  }

  listen(listener: TreeListener): void {
    this.tree.listener = listener;
  }

  onFileOpened(node: Node, { readable, writable }: Access): void {
    node.openCount++;
    if (readable) node.readerCount++;
    if (writable) node.writerCount++;
  }

  onFileClosed(node: Node, { readable, writable }: Access): void {
    node.openCount--;
    if (readable) node.readerCount--;
    if (writable && --node.writerCount === 0) this.blocks.settle(node);
    this.tree.collect(node);
  }
}
