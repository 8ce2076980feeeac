// Which files are watched. The helper has to search /proc for that, so it is asked only as often as the answer may
// matter, and the less often the longer a search takes.
import type { Clock, Timer } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import type { Helper } from '../acting';
import type { Cache, Node } from '../cache/cache';
import { type Act, filesOf, placesOf, removesDirectory } from './act';

/** The pause after a search, as a multiple of its cost: while a change waits for the next, and while programs call. */
const PAUSE_FOR_CHANGE = 25;
const PAUSE_FOR_CALLS = 200;
const LEAST_PAUSE_FOR_CALLS_MS = 500;
/** A watcher looks at its files just before it watches them. A search waits for a lull, so as to slow no program. */
const LULL_MS = 100;
const LONGEST_WAIT_FOR_LULL_MS = 2000;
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
  /** How many of them came before the latest search began. */
  private heldBeforeSearch = 0;
  private newestIdSearched = Infinity;
  private costMs = 0;
  private searchedAt = -Infinity;
  private calledAt = -Infinity;
  /** The first call since the last search. */
  private firstCallAt: number | undefined;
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
    this.calledAt = this.clock.now();
    if (this.firstCallAt !== undefined) return;
    this.firstCallAt = this.calledAt;
    this.plan();
  }

  /** Passes the act on if anybody is watching, now or after the next search. */
  offer(act: Act): void {
    if (this.covers(act)) return this.passOn(act);
    const mayBeWatched = [...placesOf(act).map(({ parent }) => parent), ...filesOf(act)].some(
      (node) => node.kernelReferences > 0,
    );
    if (mayBeWatched && this.held.length < MOST_HELD && this.held.push(act) === 1) this.plan();
  }

  /** A directory's removal ends its watches, so no later search could find those that the held acts wait for. */
  private passOn(act: Act): void {
    if (removesDirectory(act)) {
      for (const earlier of this.held.splice(0)) this.listener.onAudience(earlier);
      this.heldBeforeSearch = 0;
    }
    this.listener.onAudience(act);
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

  private get dueAt(): number {
    const { searchedAt, calledAt, firstCallAt, costMs } = this;
    let at = searchedAt + (searchedAt - calledAt < LIMITS.watchedAgeMs ? WHILE_CACHED_MS : WHILE_IDLE_MS);
    if (firstCallAt !== undefined) {
      const pause = Math.min(Math.max(PAUSE_FOR_CALLS * costMs, LEAST_PAUSE_FOR_CALLS_MS), WHILE_CACHED_MS);
      at = Math.max(searchedAt + pause, Math.min(calledAt + LULL_MS, firstCallAt + LONGEST_WAIT_FOR_LULL_MS));
    }
    return this.held.length > 0 ? Math.min(at, searchedAt + PAUSE_FOR_CHANGE * costMs) : at;
  }

  private plan(): void {
    const { dueAt: at, clock } = this;
    if (this.isSearching || (this.next && this.next.at <= at)) return;
    this.next?.timer.close();
    const onTime = (): void => {
      this.next = undefined;
      if (this.dueAt > clock.now()) this.plan();
      else void this.search();
    };
    this.next = { at, timer: clock.setTimeout(onTime, Math.max(at - clock.now(), 0)).unref() };
  }

  private async search(): Promise<void> {
    const { cache, clock } = this;
    const { newestId } = cache.kernel;
    this.heldBeforeSearch = this.held.length;
    this.firstCallAt = undefined;
    this.isSearching = true;
    try {
      const { inodes, processorMs } = await this.helper.findWatches();
      // The first search is slow because its code is new.
      this.costMs = this.newestIdSearched === Infinity ? 0 : processorMs;
      this.newestIdSearched = newestId;
      this.watched = new Set(inodes.flatMap((inode) => cache.kernel.find(inode) ?? []));
      this.release();
      this.listener.onFound(this.watched);
    } catch (error) {
      this.costMs = AFTER_FAILURE_MS / PAUSE_FOR_CHANGE;
      this.listener.onProblem((error as Error).message);
    }
    this.searchedAt = clock.now();
    this.isSearching = false;
    this.plan();
  }

  /** Nobody has missed an act that came before the search and is not covered by it. */
  private release(): void {
    const { heldBeforeSearch } = this;
    for (const [index, act] of this.held.splice(0).entries()) {
      if (this.covers(act)) this.passOn(act);
      else if (index >= heldBeforeSearch) this.held.push(act);
    }
  }
}
