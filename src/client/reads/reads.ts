// This folder owns reading from the server: names, attributes and data that the cache cannot answer for,
// and what a program is likely to want next. It puts what it gets into the cache.
//
// The trade-off: fetching ahead spends bytes that may never be used, to save round trips.
import type { Clock } from '../../platform/clock';
import type { Cache } from '../cache/cache';
import type { Remote } from '../remote/remote';
import { Window } from '../remote/window';
import type { HitCount } from '../types';
import { Lister } from './lister';
import { MetadataReader } from './metadata-reader';
import { Prefetcher } from './prefetcher';
import { Reader } from './reader';

export { isCheapToList } from './lister';

export class Reads {
  readonly counts: Record<'metadata' | 'data', HitCount> = {
    metadata: { hits: 0, misses: 0 },
    data: { hits: 0, misses: 0 },
  };
  readonly metadata: MetadataReader;
  readonly listings: Lister;
  readonly data: Reader;
  readonly prefetcher: Prefetcher;

  constructor(cache: Cache, remote: Remote, clock: Clock) {
    const window = new Window(remote.link, clock);
    this.metadata = new MetadataReader(cache, remote);
    this.listings = new Lister(cache, remote);
    this.data = new Reader({ cache, remote, clock, window, counts: this.counts.data, heldBytes: 0 });
    this.prefetcher = new Prefetcher(cache, this.listings, this.data, remote.link, window, clock);
  }
}
