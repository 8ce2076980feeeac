// Finds what the block store has that a large file may be a new version of (see src/delta): its own old blocks, the file
// that had its name, or one that starts alike. The last two are found by notes in the disk cache, which are only hints.
import { LRUCache } from 'lru-cache';
import type { Effort } from '../../delta/effort';
import { Finder } from '../../delta/finder';
import { LANDMARKS_PER_BLOCK, landmarksIn } from '../../delta/landmarks';
import { probeFor } from '../../delta/rebuilding';
import type { Timer } from '../../platform/clock';
import { Feature } from '../../protocol/features';
import { identityKey } from '../../protocol/identity';
import { LIMITS } from '../../protocol/limits';
import { BLOCK_BYTES, type Cache, type Node, stampOf } from '../cache/cache';
import type { Recalled, ServerBlocks } from '../disk-cache/server-blocks';
import type { Remote } from '../remote/remote';

const MAX_SEARCHES = 4;
const IDLE_MS = 10_000;
/** A disk that takes longer over a block is not waited for, since the server has the data too. */
const DISK_PATIENCE_MS = 250;
/** On a fast link, notes on smaller files would cost a share of the time to read them. */
const ALWAYS_NOTED_BYTES = 8 * 2 ** 20;

/** The search for the data of one version of one file. */
export interface Search {
  readonly version: string;
  readonly finder: Finder;
  /** Whether the file's own old blocks are the finder's first source. */
  readonly hasOwn: boolean;
  /** The identities of the sources. */
  readonly sources: Set<string>;
  /** By index: the blocks that have been replaced. Each resolves once the old one can be found again. */
  readonly replaced: Map<number, Promise<void> | undefined>;
  /** Set until the first probe has ended, which later blocks wait for. */
  firstProbe: Promise<void> | undefined;
  probes: number;
  isProbing: boolean;
}

const marksOf = (block: Buffer): number[] => landmarksIn(block, LANDMARKS_PER_BLOCK).map(({ mark }) => mark);
const versionOf = ({ attr }: Node): string => stampOf({ ...attr, ctime: attr.mtime });

export class EarlierVersions {
  private readonly effort: Effort;
  private readonly searches = new LRUCache<Node, Search>({ max: MAX_SEARCHES });
  private readonly noted = new WeakMap<Node, string>();
  private idle: Timer | undefined;
  private overdueReads = 0;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly disk: ServerBlocks | undefined,
  ) {
    this.effort = remote.effort;
    cache.blocks.onStoredToEnd = (node) => this.note(node);
  }

  /** Undefined if the file is small, or the link so fast that searching does not pay. */
  searchFor(node: Node): Search | undefined {
    const { remote, effort, searches } = this;
    const mayHaveSource = this.disk !== undefined || node.blocks !== undefined;
    if (node.attr.size < LIMITS.leastSourceBytes || !mayHaveSource || !remote.has(Feature.deltas))
      return undefined;
    const known = searches.get(node);
    const search =
      known?.version === versionOf(node) ? known : effort.isWorthwhile ? this.start(node) : undefined;
    if (search)
      this.idle = this.idle?.refresh() ?? effort.clock.setTimeout(() => this.onIdle(), IDLE_MS).unref();
    return search;
  }

  /** Call it before other data is stored as that block. */
  onNewBlock(node: Node, index: number, data: Buffer): void {
    const search = this.searchFor(node);
    if (!search) return;
    // The old data may belong further on in the file now. A pin keeps it anyway.
    const isOverwritten =
      search.hasOwn && !this.disk?.isPinned(node.attr) && this.cache.blocks.has(node, index);
    if (isOverwritten && !search.replaced.has(index))
      search.replaced.set(index, this.disk?.setAside(node.attr, index));
    const isLost = !search.finder.wantsSketches && this.effort.isWorthwhile;
    if (isLost && !search.isProbing && data.length === BLOCK_BYTES)
      this.probe(node, search, index * BLOCK_BYTES, data);
  }

  /** A block that has crossed the link whole may show where the next ones can be found. */
  private probe(node: Node, search: Search, offset: number, data: Buffer): void {
    const { effort } = this;
    const { finder } = search;
    const path = search.probes++ === 0 ? this.remote.pathOf(node) : undefined;
    const recalled = effort.charged(() => this.disk?.recall(path, marksOf(data)) ?? []);
    if (recalled.length + finder.sourceCount === 0) return;
    const pieces = effort.charged(() => probeFor(data, offset));
    const probe = async (): Promise<void> => {
      for (const file of (await this.inTime(() => Promise.all(recalled))) ?? [])
        if (file) this.addOther(search, file);
      await finder.probe(pieces);
      search.isProbing = false;
      search.firstProbe = undefined;
    };
    search.isProbing = true;
    const probing = probe();
    if (search.probes === 1) search.firstProbe = probing;
  }

  private start(node: Node): Search {
    const { blocks } = this.cache;
    const hasOwn = blocks.has(node, 0) || blocks.has(node, 1);
    const finder = new Finder(this.effort, hasOwn);
    const search: Search = {
      version: versionOf(node),
      finder,
      hasOwn,
      sources: new Set([identityKey(node.attr)]),
      replaced: new Map(),
      firstProbe: undefined,
      probes: 0,
      isProbing: false,
    };
    let end = Math.ceil(node.attr.size / BLOCK_BYTES);
    // The old version may have been longer.
    for (let step = 1; hasOwn && blocks.has(node, end); step *= 2) end += step;
    if (hasOwn)
      finder.add({
        size: end * BLOCK_BYTES,
        read: (index) => this.inTime(() => this.oldBlock(node, search, index)),
      });
    this.searches.set(node, search);
    return search;
  }

  private async oldBlock(node: Node, { replaced }: Search, index: number): Promise<Buffer | undefined> {
    const { disk } = this;
    const present = replaced.has(index)
      ? undefined
      : (this.cache.blocks.fromMemory(node, index)?.data ?? (await disk?.peek(node.attr, index, true)));
    if (present || !replaced.has(index)) return present;
    await replaced.get(index);
    return disk?.peekAside(node.attr, index);
  }

  private addOther({ finder, sources }: Search, file: Recalled): void {
    const { disk } = this;
    if (!disk || sources.has(identityKey(file))) return;
    sources.add(identityKey(file));
    finder.add({ size: file.size, read: (index) => this.inTime(() => disk.peek(file, index, file.hadPath)) });
  }

  private note(node: Node): void {
    const { disk } = this;
    const { attr } = node;
    const isWorthIt =
      attr.size >= ALWAYS_NOTED_BYTES || (attr.size >= LIMITS.leastSourceBytes && this.effort.isWorthwhile);
    const path = isWorthIt ? this.remote.pathOf(node) : undefined;
    if (!disk || path === undefined || disk.isPinned(attr) || this.noted.get(node) === `${attr.size} ${path}`)
      return;
    this.noted.set(node, `${attr.size} ${path}`);
    // The lowest mark is the likeliest to be in the first block of the next version too.
    void disk
      .peek(attr, 0, false)
      .then((start) => start && disk.note(attr, path, marksOf(start).sort((a, b) => a - b)[0]));
  }

  /** Undefined if the disk is too slow for this read, or is still at one that it was too slow for. */
  private inTime<T>(read: () => Promise<T>): Promise<T | undefined> {
    if (this.overdueReads > 0) return Promise.resolve(undefined);
    const reading = read();
    return new Promise((resolve) => {
      const patience = this.effort.clock.setTimeout(() => {
        this.overdueReads++;
        void reading.then(() => this.overdueReads--);
        resolve(undefined);
      }, DISK_PATIENCE_MS);
      void reading.then(resolve).then(() => patience.close());
    });
  }

  private onIdle(): void {
    this.idle = undefined;
    this.searches.clear();
  }
}
