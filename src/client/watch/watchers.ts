// Tracks which files are watched. The helper has to search /proc for that, so it is asked only when the answer may
// matter, and the less often the longer a search takes.
import type { Clock, Timer } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import type { Helper } from '../replaying';
import type { Cache, Node } from '../cache/cache';
import { type Replay, filesOf, placesOf, removesDirectory } from './replay';
import { HiddenPrograms } from './hidden-programs';
import { NewDirectories } from './new-directories';

/** The pause after a search, as a multiple of its cost: while a replay is held, and while programs use the mount. */
const PAUSE_FOR_CHANGE = 25;
const PAUSE_FOR_CALLS = 200;
const LEAST_PAUSE_FOR_CALLS_MS = 500;
const LEAST_PAUSE_FOR_NEW_DIRECTORY_MS = 20;
/** Calls hint at new watches, as watchers look at files first. The search waits for a lull, to slow no program. */
const LULL_MS = 100;
const LONGEST_WAIT_FOR_LULL_MS = 2000;
/** A watch on a cached name starts without any call, and must be found before the lease on the server's ends. */
const WHILE_CACHED_MS = 10_000;
const WHILE_IDLE_MS = 60_000;
const AFTER_FAILURE_MS = 2000;
const MOST_HELD = 16384;

export interface WatchersListener {
  /** `presumed` are the directories in which a hidden program could be watching. */
  onFound(watched: Iterable<Node>, presumed: Iterable<Node>): void;
  /** A new directory now has a watch, and its watchers have had no events for its contents. */
  onNewDirectoryWatched(dir: Node): void;
  onWatcherFound(replay: Replay): void;
  onProblem(problem: string): void;
}

const directoriesOf = (replay: Replay): Node[] => placesOf(replay).map(({ parent }) => parent);

const mayBeWatched = (replay: Replay): boolean =>
  [...directoriesOf(replay), ...filesOf(replay)].some((node) => node.kernelReferences > 0);

export class Watchers {
  readonly hidden: HiddenPrograms;
  readonly newDirectories: NewDirectories;
  private watched = new Set<Node>();
  /** Replays that no known watch covers. They wait for one more search, or for a new directory's watch. */
  private held: Replay[] = [];
  /** The replays that were held already when the latest search began. */
  private heldBeforeSearch = new Set<Replay>();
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
  ) {
    this.hidden = new HiddenPrograms(cache);
    this.newDirectories = new NewDirectories(clock);
  }

  get count(): number {
    return this.watched.size;
  }

  /** Only files are presumed to be watched: a replay on a real directory could disturb programs inside it. */
  has(node: Node): boolean {
    return this.watched.has(node) || (this.hidden.exist && !node.directory && node.kernelReferences > 0);
  }

  onProgramCall(thread: number, opened: number | undefined): void {
    if (opened !== undefined) this.hidden.onOpen(thread, opened);
    this.calledAt = this.clock.now();
    if (this.firstCallAt !== undefined) return;
    this.firstCallAt = this.calledAt;
    this.plan();
  }

  /** Passes the replay on if a watch covers it, now or after the next search. */
  offer(replay: Replay): void {
    if (this.covers(replay)) return this.passOn(replay);
    const isWorthHolding = mayBeWatched(replay) || this.isInNewDirectory(replay);
    if (isWorthHolding && this.held.length < MOST_HELD && this.held.push(replay) === 1) this.plan();
  }

  private passOn(replay: Replay): void {
    for (const each of [...this.takeHeldAheadOf(replay), replay]) {
      const isKnownToWatchers = each.subject !== undefined && this.watched.has(each.subject);
      if (!isKnownToWatchers) this.newDirectories.onQueued(each);
      this.listener.onWatcherFound(each);
    }
    if (!this.newDirectories.isEmpty) this.plan();
  }

  /** Takes the held replays that must go before this one. */
  private takeHeldAheadOf(replay: Replay): Replay[] {
    // Removing a directory ends its watches, so no later search could find the ones that held replays wait for.
    if (removesDirectory(replay)) return this.held.splice(0);
    // A move must not overtake the held replays in a directory of its own that has no known watch.
    const unknown =
      replay.kind === 'moved' ? directoriesOf(replay).filter((dir) => !this.watched.has(dir)) : [];
    if (unknown.length === 0) return [];
    const isAhead = (held: Replay): boolean => directoriesOf(held).some((dir) => unknown.includes(dir));
    const ahead = this.held.filter(isAhead);
    this.held = this.held.filter((held) => !isAhead(held));
    return ahead;
  }

  private covers(replay: Replay): boolean {
    if ([...directoriesOf(replay), ...filesOf(replay)].some((node) => this.watched.has(node))) return true;
    return this.hidden.exist && mayBeWatched(replay) && !this.isInNewDirectory(replay);
  }

  private isInNewDirectory(replay: Replay): boolean {
    return directoriesOf(replay).every((dir) => this.newDirectories.has(dir));
  }

  private get dueAt(): number {
    const { searchedAt, calledAt, firstCallAt, costMs } = this;
    let at = searchedAt + (searchedAt - calledAt < LIMITS.watchedAgeMs ? WHILE_CACHED_MS : WHILE_IDLE_MS);
    if (firstCallAt !== undefined) {
      const pause = Math.min(Math.max(PAUSE_FOR_CALLS * costMs, LEAST_PAUSE_FOR_CALLS_MS), WHILE_CACHED_MS);
      at = Math.max(searchedAt + pause, Math.min(calledAt + LULL_MS, firstCallAt + LONGEST_WAIT_FOR_LULL_MS));
    }
    const pause = PAUSE_FOR_CHANGE * costMs;
    if (!this.newDirectories.isEmpty)
      return Math.min(at, searchedAt + Math.max(pause, LEAST_PAUSE_FOR_NEW_DIRECTORY_MS));
    return this.held.length > 0 ? Math.min(at, searchedAt + pause) : at;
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
    const [beganAt, opens] = [clock.now(), this.hidden.takeOpens()];
    this.heldBeforeSearch = new Set(this.held);
    this.firstCallAt = undefined;
    this.isSearching = true;
    try {
      const { inodes, hidden, processorMs } = await this.helper.findWatches();
      // The first search runs cold code, so its cost says nothing about later ones.
      this.costMs = this.searchedAt === -Infinity ? 0 : processorMs;
      this.watched = new Set(inodes.flatMap((inode) => cache.kernel.find(inode) ?? []));
      this.hidden.onFound(hidden, opens);
      const likely = new Set([...this.watched, ...this.hidden.openedFiles]);
      this.listener.onFound(likely, this.hidden.directories);
      for (const dir of this.newDirectories.takeWatched((node) => likely.has(node), beganAt))
        this.listener.onNewDirectoryWatched(dir);
      this.release();
    } catch (error) {
      this.hidden.putBack(opens);
      this.costMs = AFTER_FAILURE_MS / PAUSE_FOR_CHANGE;
      this.listener.onProblem((error as Error).message);
    }
    this.searchedAt = clock.now();
    this.isSearching = false;
    this.plan();
  }

  /** Passes on the held replays that a watch now covers. Drops those for which a whole search found no watcher. */
  private release(): void {
    for (const replay of this.held.splice(0)) {
      if (this.covers(replay)) this.passOn(replay);
      else if (!this.heldBeforeSearch.has(replay) || this.isInNewDirectory(replay)) this.held.push(replay);
    }
    this.heldBeforeSearch.clear();
  }
}
