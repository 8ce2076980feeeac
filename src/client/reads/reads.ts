// This folder owns reading from the server: names, attributes and data that the cache cannot answer for,
// and what a program is likely to want next. It puts what it gets into the cache.
//
// The trade-off: fetching ahead spends bytes that may never be used, to save round trips.
import type { Clock } from '../../platform/clock';
import type { Cache, Node } from '../cache/cache';
import type { ServerBlocks } from '../disk-cache/server-blocks';
import type { KernelProgress } from '../kernel-cache';
import type { Remote } from '../remote/remote';
import { Window } from '../remote/window';
import type { HitCount } from '../types';
import { BlockReader } from './block-reader';
import { Lister } from './lister';
import { MetadataReader } from './metadata-reader';
import { Opener } from './opener';
import { Prefetcher } from './prefetcher';
import { Reader } from './reader';
import { Renewer } from './renewer';

export type { DirectoryStream } from './directory-stream';
export { forEachFew } from './few-at-a-time';
export { TooLargeToHold, isCheapToList } from './lister';

export class Reads {
  readonly counts: Record<'metadata' | 'data', HitCount> = {
    metadata: { hits: 0, misses: 0 },
    data: { hits: 0, misses: 0 },
  };
  readonly metadata: MetadataReader;
  readonly listings: Lister;
  readonly opener: Opener;
  readonly data: Reader;
  readonly blocks: BlockReader;
  private readonly prefetcher: Prefetcher;
  private readonly renewer: Renewer;

  constructor(
    private readonly cache: Cache,
    remote: Remote,
    clock: Clock,
    disk: ServerBlocks | undefined,
    kernel: KernelProgress,
  ) {
    const window = new Window(remote.link, clock);
    this.metadata = new MetadataReader(cache, remote);
    this.listings = new Lister(cache, remote);
    this.blocks = new BlockReader(cache, remote, disk, window);
    this.opener = new Opener(cache, remote, this.blocks, kernel, clock);
    this.data = new Reader(remote, this.opener, {
      cache,
      blocks: this.blocks,
      clock,
      counts: this.counts.data,
      heldBytes: 0,
    });
    this.prefetcher = new Prefetcher(cache, this.listings, this.opener, remote.link, window, clock);
    this.renewer = new Renewer(cache, remote, this.listings, this.opener, clock);
  }

  // These three follow what programs do. Call each after making the program's own request.

  onLookup(dir: Node, cached: boolean): void {
    if (this.cache.trust.isStrict) return;
    this.prefetcher.onLookup(dir, cached);
    this.renewer.onUsed(dir);
  }

  onListing(dir: Node): void {
    if (this.cache.trust.isStrict) return;
    this.prefetcher.onListing(dir);
    this.renewer.onUsed(dir);
  }

  onOpenToRead(file: Node, cached: boolean): void {
    this.prefetcher.onOpenToRead(file, cached);
    this.keepFresh(file);
  }

  keepFresh(file: Node): void {
    if (file.parent) this.renewer.onUsed(file.parent);
  }
}
