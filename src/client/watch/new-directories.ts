// The directories whose creation has just been told. A watcher of a whole tree now adds each, and many, such as
// jest's, never look for what was put there before. So the changes in one wait until its watch has been found.
import type { Clock } from '../../platform/clock';
import { type Node, type Place, lastKnownAt, placeKey } from '../cache/cache';
import type { Replay } from './replay';

/** A watcher that has not added a directory this long after hearing of it is taken not to want it. */
const PATIENCE_MS = 2000;
const MOST = 16384;

export class NewDirectories {
  /** By name, since the cache may learn of the directory only when the watcher looks at it. */
  private readonly awaited = new Map<string, { replay: Replay; at: Place; until: number }>();

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.awaited.size === 0;
  }

  has({ entries: [entry] }: Node): boolean {
    return entry !== undefined && this.awaited.has(placeKey(entry));
  }

  onQueued(replay: Replay): void {
    if (replay.kind === 'created' && replay.isDirectory && this.awaited.size < MOST)
      this.awaited.set(placeKey(replay.at), { replay, at: replay.at, until: Infinity });
  }

  onReplayed(replay: Replay): void {
    const awaited = replay.kind === 'created' ? this.awaited.get(placeKey(replay.at)) : undefined;
    if (awaited?.replay === replay) awaited.until = this.clock.now() + PATIENCE_MS;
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
