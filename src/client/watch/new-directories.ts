// The directories whose creation has just been told. A watcher of a whole tree now adds each, and many, such as
// jest's, never look for what was put there before. So the changes in one wait until its watch has been found.
import type { Clock } from '../../platform/clock';
import { type Node, type Place, lastKnownAt, placeKey } from '../cache/cache';
import type { Act } from './act';

/** A watcher that has not added a directory this long after hearing of it is taken not to want it. */
const PATIENCE_MS = 2000;
const MOST = 16384;

export class NewDirectories {
  /** By name, since the cache may learn of the directory only when the watcher looks at it. */
  private readonly awaited = new Map<string, { act: Act; at: Place; until: number }>();

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.awaited.size === 0;
  }

  has({ entries: [entry] }: Node): boolean {
    return entry !== undefined && this.awaited.has(placeKey(entry));
  }

  onQueued(act: Act): void {
    if (act.kind === 'created' && act.isDirectory && this.awaited.size < MOST)
      this.awaited.set(placeKey(act.at), { act, at: act.at, until: Infinity });
  }

  onPlayed(act: Act): void {
    const awaited = act.kind === 'created' ? this.awaited.get(placeKey(act.at)) : undefined;
    if (awaited?.act === act) awaited.until = this.clock.now() + PATIENCE_MS;
  }

  /** Ends the wait for those that were overdue when the search began, and for the watched ones, which it returns. */
  takeWatched(isWatched: (dir: Node) => boolean, searchBeganAt: number): Node[] {
    const found: Node[] = [];
    for (const [key, { at, until }] of this.awaited) {
      const dir = lastKnownAt(at);
      const isFound = dir?.directory !== undefined && isWatched(dir);
      if (isFound) found.push(dir);
      if (isFound || until < searchBeganAt) this.awaited.delete(key);
    }
    return found;
  }
}
