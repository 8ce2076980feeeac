// Which files are watched. The helper has to search /proc for that, so it is asked only as often as the answer may
// matter, and the less often the longer a search takes.
import type { Clock, Timer } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import type { Helper } from '../acting';
import type { Cache, Node } from '../cache/cache';
import { type Act, filesOf, placesOf } from './act';

/** The pause after a search, as a multiple of its cost: while a change waits for the next, and while programs call. */
const PAUSE_FOR_CHANGE = 25;
const PAUSE_FOR_CALLS = 200;
const LEAST_PAUSE_FOR_CALLS_MS = 500;
/** A watcher looks at its files just before it watches them. */
const AFTER_CALL_MS = 100;
/** While the kernel has names, a watch can start without a call. It must be found before the server's lease ends. */
const WHILE_CACHED_MS = 10_000;
const WHILE_IDLE_MS = 60_000;
const AFTER_FAILURE_MS = 2000;
const MOST_HELD = 16384;

export interface WatchersListener {
  onFound(watched: ReadonlySet<Node>): void;
  onAudience(act: Act): void;
  onProblem(problem: string): void;
}

export class Watchers {
  private watched = new Set<Node>();
  /** Acts that no known watch covers. They wait for one more search. */
  private held: Act[] = [];
  private newestIdSearched = Infinity;
  private costMs = 0;
  private searchedAt = -Infinity;
  private calledAt = -Infinity;
  private hasCalls = false;
  private isSearching = false;
  private next: { at: number; timer: Timer } | undefined;

  constructor(
    private readonly cache: Cache,
    private readonly helper: Helper,
    private readonly clock: Clock,
    private readonly listener: WatchersListener,
  ) {}

  get count(): number {
    return this.watched.size;
  }

  has(node: Node): boolean {
    return this.watched.has(node);
  }

  onProgramCall(): void {
    if (this.hasCalls) return;
    this.hasCalls = true;
    this.plan();
  }

  /** Passes the act on if anybody is watching, now or after the next search. */
  offer(act: Act): void {
    if (this.covers(act)) return this.listener.onAudience(act);
    const mayBeWatched = [...placesOf(act).map(({ parent }) => parent), ...filesOf(act)].some(
      (node) => node.kernelReferences > 0,
    );
    if (mayBeWatched && this.held.length < MOST_HELD && this.held.push(act) === 1) this.plan();
  }

  private covers(act: Act): boolean {
    return (
      placesOf(act).some(({ parent }) => this.coversDirectory(parent)) ||
      filesOf(act).some((node) => this.has(node))
    );
  }

  /** A watcher of a whole tree adds each new directory. */
  private coversDirectory(dir: Node): boolean {
    let known: Node | undefined = dir;
    while (known && known.id > this.newestIdSearched && !this.has(known)) known = known.parent;
    return known !== undefined && this.has(known);
  }

  private plan(): void {
    if (this.isSearching) return;
    const { searchedAt, costMs } = this;
    const now = this.clock.now();
    const isCached = searchedAt - this.calledAt < LIMITS.watchedAgeMs;
    const pauseForCalls = Math.min(
      Math.max(PAUSE_FOR_CALLS * costMs, LEAST_PAUSE_FOR_CALLS_MS),
      WHILE_CACHED_MS,
    );
    let at = searchedAt + (isCached ? WHILE_CACHED_MS : WHILE_IDLE_MS);
    if (this.hasCalls) at = Math.max(searchedAt + pauseForCalls, now + AFTER_CALL_MS);
    if (this.held.length > 0) at = Math.min(at, searchedAt + PAUSE_FOR_CHANGE * costMs);
    if (this.next && this.next.at <= at) return;
    this.next?.timer.close();
    this.next = { at, timer: this.clock.setTimeout(() => void this.search(), Math.max(at - now, 0)).unref() };
  }

  private async search(): Promise<void> {
    const { cache, clock } = this;
    const { newestId } = cache.kernel;
    const heldBefore = this.held.length;
    if (this.hasCalls) this.calledAt = clock.now();
    this.next = undefined;
    this.hasCalls = false;
    this.isSearching = true;
    try {
      const { inodes, processorMs } = await this.helper.findWatches();
      // The first search is slow because its code is new.
      this.costMs = this.newestIdSearched === Infinity ? 0 : processorMs;
      this.newestIdSearched = newestId;
      this.watched = new Set(inodes.flatMap((inode) => cache.kernel.find(inode) ?? []));
      this.release(heldBefore);
      this.listener.onFound(this.watched);
    } catch (error) {
      this.costMs = AFTER_FAILURE_MS / PAUSE_FOR_CHANGE;
      this.listener.onProblem((error as Error).message);
    }
    this.searchedAt = clock.now();
    this.isSearching = false;
    this.plan();
  }

  /** The first `searchedFor` acts came before the search, so nobody has missed those that it does not cover. */
  private release(searchedFor: number): void {
    this.held = this.held.filter((act, index) => {
      const isCovered = this.covers(act);
      if (isCovered) this.listener.onAudience(act);
      return !isCovered && index >= searchedFor;
    });
  }
}
