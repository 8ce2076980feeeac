// Fetches listings and small files ahead of a walk. It trades some wasted bytes for round trips,
// within three bounds: the walk's credit, the link's window, and a share of the cache.
import type { Clock } from '../../platform/clock';
import {
  type Cache,
  ENTRY_BYTES,
  type Entry,
  type Node,
  SMALL_FILE_BYTES,
  directoryOf,
  isSmallFile,
} from '../cache/cache';
import type { LinkState } from '../remote/remote';
import type { Window } from '../remote/window';
import { Frontier } from './frontier';
import { type Lister, isCheapToList } from './lister';
import type { Opener } from './opener';
import { FILE_COST_BYTES, Walk } from './walk';

const MAX_IN_FLIGHT = 512;
const RECENT_MS = 2000;
const REPLY_OVERHEAD_BYTES = 128;
const MAX_UNUSED_BYTES = 24 * 1024 * 1024;
const REFILL_SHARE = 1 / 32;

/** The files of one directory that are still to fetch, the next one last. */
interface Cursor {
  dir: Node;
  byName: boolean;
  entries: Entry[];
}

/** What is planned for one walk. */
class Plan {
  readonly toList = new Frontier();
  readonly toRead = new Frontier();
  readonly cursors: Cursor[] = [];
  /** Fetched and not yet used, with the bytes that each takes in the cache. */
  readonly unused = new Map<Node, number>();
  /** Each has a share of its own, or the listings of a large tree would leave no room for its files. */
  readonly unusedBytes = { listings: 0, files: 0 };
  /** The file that the program last had to wait for. */
  lastMiss: Entry | undefined;

  constructor(readonly walk: Walk) {}

  count(node: Node, bytes: number): void {
    this.unusedBytes[node.directory ? 'listings' : 'files'] += bytes - (this.unused.get(node) ?? 0);
    if (bytes > 0) this.unused.set(node, bytes);
    else this.unused.delete(node);
  }
}

const byName = (a: Entry, b: Entry): number => (a.name.toLowerCase() < b.name.toLowerCase() ? -1 : 1);

export class Prefetcher {
  private plan: Plan;
  private inFlight = 0;
  private scheduled = false;
  private readonly maxUnusedBytes: Plan['unusedBytes'];
  private readonly recentLookups = new WeakMap<Node, { count: number; lastAt: number }>();

  constructor(
    private readonly cache: Cache,
    private readonly lister: Lister,
    private readonly opener: Opener,
    private readonly link: LinkState,
    private readonly window: Window,
    private readonly clock: Clock,
  ) {
    this.plan = new Plan(new Walk(clock));
    const share = (part: number): number => Math.min(cache.usage.limit * part, MAX_UNUSED_BYTES);
    // Until a file is used, as many others are used as are fetched, and all of them must fit in the cache.
    this.maxUnusedBytes = { listings: share(1 / 4), files: share(1 / 10) };
  }

  /** A second lookup in a directory means a program is going through it. A listing answers the rest, misses too. */
  onLookup(dir: Node, cached: boolean): void {
    const count = this.countLookup(dir);
    if (count < 2) return;
    if (!cached && !this.cache.trust.isComplete(dir) && isCheapToList(dir) && !dir.ignoresCase)
      void this.lister.listAhead(dir);
    if (count === 2) this.visit(dir, false);
  }

  onListing(dir: Node): void {
    this.visit(dir, true);
  }

  onOpenToRead(file: Node, cached: boolean): void {
    const entry = file.entries.at(-1);
    if (!entry) return;
    const plan = this.currentPlan();
    plan.walk.read(file, entry.parent, entry.name, Math.min(file.attr.size, SMALL_FILE_BYTES));
    plan.count(file, 0);
    plan.count(entry.parent, 0);
    if (!cached && isSmallFile(file)) plan.lastMiss = entry;
    if (!cached) plan.toRead.moveTo(entry.parent, plan.walk.top ?? entry.parent);
    this.schedule();
  }

  private countLookup(dir: Node): number {
    const now = this.clock.now();
    const recent = this.recentLookups.get(dir);
    if (!recent || now - recent.lastAt > RECENT_MS) {
      this.recentLookups.set(dir, { count: 1, lastAt: now });
      return 1;
    }
    recent.lastAt = now;
    return ++recent.count;
  }

  private visit(dir: Node, listed: boolean): void {
    const plan = this.currentPlan();
    plan.walk.visit(dir, listed);
    plan.count(dir, 0);
    plan.toList.moveTo(dir, plan.walk.top ?? dir);
    this.schedule();
  }

  private currentPlan(): Plan {
    if (this.plan.walk.hasPaused(this.link.roundTripMs)) this.plan = new Plan(new Walk(this.clock));
    return this.plan;
  }

  /** Later in this turn of the event loop, after the program's own requests. */
  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.clock.setImmediate(() => {
      this.scheduled = false;
      const plan = this.currentPlan();
      if (plan.walk.isListing) this.listAhead(plan);
      if (plan.walk.isReading) this.readAhead(plan);
      this.link.flush();
    });
  }

  private get hasRoom(): boolean {
    return this.link.connected && this.inFlight < MAX_IN_FLIGHT && this.window.hasRoom;
  }

  private listAhead(plan: Plan): void {
    while (
      this.hasRoom &&
      plan.walk.listingCredit > 0 &&
      plan.unusedBytes.listings < this.maxUnusedBytes.listings
    ) {
      const dir = this.nextListed(plan, plan.toList);
      if (dir === 'none') return;
      if (dir !== 'asked')
        plan.toList.expand(
          dir,
          [...directoryOf(dir).entries.values()].map(({ node }) => node),
        );
    }
  }

  /** Returns the frontier's next directory if it is listed. If not, lists it and then puts it back on the frontier. */
  private nextListed(plan: Plan, frontier: Frontier): Node | 'asked' | 'none' {
    const dir = frontier.next();
    if (!dir) return 'none';
    if (this.cache.trust.isComplete(dir)) return dir;
    const underWay = directoryOf(dir).isBeingListed;
    if (!underWay && (!isCheapToList(dir) || dir.path === undefined)) return 'asked';
    if (!underWay) plan.walk.listingCredit--;
    frontier.awaited++;
    const listed = this.lister.listAhead(dir).then(() => {
      frontier.awaited--;
      if (!underWay) plan.count(dir, directoryOf(dir).entries.size * ENTRY_BYTES);
      if (this.cache.trust.isComplete(dir)) frontier.push(dir);
    });
    this.track(underWay ? 0 : dir.attr.size, listed);
    return 'asked';
  }

  private readAhead(plan: Plan): void {
    const { cursors, walk } = plan;
    this.followMiss(plan);
    // Room that comes free file by file is saved up, so that the files share requests.
    const isNearlyFull = plan.unusedBytes.files > this.maxUnusedBytes.files * (1 - REFILL_SHARE);
    if (isNearlyFull && cursors.at(-1)?.dir !== walk.directory) return;
    while (this.hasRoom && walk.byteCredit > 0) {
      const cursor = cursors.at(-1);
      // The directory that the program is in goes on even when guesses elsewhere fill the share.
      const current = cursor !== undefined && cursor.dir === walk.directory;
      if (plan.unusedBytes.files >= this.maxUnusedBytes.files * (current ? 2 : 1)) return;
      if (!cursor) {
        // A directory whose listing is awaited comes first, so those after it must leave it room.
        const isFarAhead = plan.toRead.awaited > 0 && plan.unusedBytes.files > this.maxUnusedBytes.files / 4;
        const dir = walk.listingCredit > 0 && !isFarAhead ? this.nextListed(plan, plan.toRead) : 'none';
        if (dir === 'none') return;
        if (dir !== 'asked') this.enter(plan, dir, undefined);
      } else if (cursor.entries.length === 0) {
        cursors.pop();
      } else {
        this.fetch(plan, cursor.entries.pop()?.node);
      }
    }
  }

  /** A miss means that the program is not where it was expected, so carry on from where it is. */
  private followMiss(plan: Plan): void {
    const { lastMiss, cursors, walk } = plan;
    plan.lastMiss = undefined;
    if (!lastMiss || !this.cache.trust.isComplete(lastMiss.parent)) return;
    const cursor = cursors.at(-1);
    if (cursor?.dir === lastMiss.parent && (cursor.byName || !walk.goesByName)) return;
    if (cursor?.dir === lastMiss.parent) cursors.pop();
    if (cursors.length > MAX_IN_FLIGHT) cursors.shift();
    this.enter(plan, lastMiss.parent, lastMiss);
  }

  private enter(plan: Plan, dir: Node, after: Entry | undefined): void {
    const all = [...directoryOf(dir).entries.values()];
    if (plan.walk.goesByName) all.sort(byName);
    const start = after ? all.indexOf(after) + 1 : 0;
    const entries = [...all.slice(start), ...all.slice(0, start)];
    plan.toRead.expand(
      dir,
      entries.map(({ node }) => node),
    );
    plan.cursors.push({ dir, byName: plan.walk.goesByName, entries: entries.reverse() });
  }

  private fetch(plan: Plan, file: Node | undefined): void {
    if (!file || !isSmallFile(file) || file.attr.size === 0) return;
    const isCached = this.cache.blocks.wholeOf(file, 'current') && !this.cache.trust.isDataTooOld(file);
    if (isCached || file.openCount > 0 || this.opener.fetchUnderWay(file)) return;
    const { size } = file.attr;
    plan.walk.byteCredit -= size + FILE_COST_BYTES;
    plan.count(file, size + ENTRY_BYTES);
    this.track(size, this.opener.fetchWhole(file));
  }

  private track(bytes: number, transfer: Promise<void>): void {
    this.inFlight++;
    const finish = (): void => {
      this.inFlight--;
      this.schedule();
    };
    this.window.track(bytes + REPLY_OVERHEAD_BYTES, transfer).then(finish, finish);
  }
}
