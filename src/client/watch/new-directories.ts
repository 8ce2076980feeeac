// The directories whose creation has just been replayed. A recursive watcher now adds a watch to each, and many, such
// as jest's, never scan for what is there already. So replays inside one wait until its watch has been found.
import type { Clock } from '../../platform/clock';
import { type Node, type Place, lastKnownAt, placeKey } from '../cache/cache';
import type { Replay } from './replay';

/** A watcher that has not added a directory this long after hearing of it is taken not to want it. */
const PATIENCE_MS = 2000;
const MOST = 16384;

export class NewDirectories {
  /** Keyed by place, since the cache may have no node for the directory until the watcher looks at it. */
  private readonly awaited = new Map<string, { replay: Replay & { at: Place }; until: number }>();

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.awaited.size === 0;
  }

  has({ entries: [entry] }: Node): boolean {
    return entry !== undefined && this.awaited.has(placeKey(entry));
  }

  onQueued(replay: Replay): void {
    if (replay.kind === 'created' && replay.isDirectory && this.awaited.size < MOST)
      this.awaited.set(placeKey(replay.at), { replay, until: Infinity });
  }

  onReplaying(replay: Replay): void {
    const awaited = replay.kind === 'created' ? this.awaited.get(placeKey(replay.at)) : undefined;
    if (awaited?.replay === replay) awaited.until = this.clock.now() + PATIENCE_MS;
  }

  /** Returns the directories that are watched now. Stops waiting for them, and for those overdue before the search. */
  takeWatched(isWatched: (dir: Node) => boolean, searchBeganAt: number): Node[] {
    const found: Node[] = [];
    for (const [key, { replay, until }] of this.awaited) {
      const dir = lastKnownAt(replay.at);
      const isFound = dir?.directory !== undefined && isWatched(dir);
      if (isFound) found.push(dir);
      if (isFound || until < searchBeganAt) this.awaited.delete(key);
    }
    return found;
  }
}
