// Follows the directories that concern a watcher: those that are watched, and those that hold a watched file.
// It pins the server's watch on each, which costs no disk access, and polls those that the server cannot watch.
import type { Clock, Timer } from '../../platform/clock';
import type { Event } from '../../protocol/events';
import { Feature } from '../../protocol/features';
import { type Identity, identityKey } from '../../protocol/identity';
import type { NameUpdate } from '../../protocol/messages';
import type { Cache, Node, Place } from '../cache/cache';
import { Unreachable } from '../errors';
import { type Reads, forEachFew } from '../reads/reads';
import type { Remote } from '../remote/remote';
import { type Difference, Snapshot } from './snapshot';

const MOST_NAMES = 150_000;
const KEPT_FOR_KNOWN_WATCHES = MOST_NAMES / 2;
const SOON_MS = 10;
const POLL_MS = 1000;
const POLLS_PER_ROUND = 100;
const PRESUMED_PER_ROUND = 64;
const MOST_TRIES = 5;
const PINS_PER_REQUEST = 16384;

interface Follow {
  /** Undefined until the directory has been listed, and if it is too large. */
  snapshot: Snapshot | undefined;
  hasBeenTried: boolean;
  /** Listings in a row that were not complete. */
  failures: number;
  isPinned: boolean;
  hasStarted: boolean;
  /** Only a hidden program could be watching, which does not justify keeping the server's disk awake by polling. */
  isPresumed: boolean;
  /** The watch is only presumed and the server cannot report changes here, so they go unnoticed. */
  isBlind?: boolean;
  /** Until a new directory has been listed: the names in it whose events have been queued already. */
  reported?: Set<string>;
}

export interface FollowedListener {
  /** Whether the replay queue is full. Events are then dropped, and a later comparison finds their net effect. */
  isBusy(): boolean;
  onDifferences(differences: Difference[]): void;
  /** The directory may have changed, and no comparison can show how. */
  onUnknownChanges(dir: Node): void;
}

/** A removed directory sorts last. */
const depthOf = ({ path }: Node): number => path?.split('/').filter(Boolean).length ?? Infinity;

export class Followed {
  private readonly follows = new Map<Node, Follow>();
  private byIno = new Map<bigint, Node>();
  private byIdentity = new Map<string, Node>();
  /** The directories to list and compare with their snapshots. */
  private readonly due = new Set<Node>();
  private readonly polled = new Set<Node>();
  /** The directories whose events were dropped before they had a snapshot. All their names are reported. */
  private readonly withDroppedEvents = new WeakSet<Node>();
  /** The followed directories and their ancestors. The cache must keep them even if the kernel does not. */
  private held = new Set<Node>();
  private timer: { timer: Timer; isSoon: boolean } | undefined;
  private isWorking = false;
  private room = MOST_NAMES;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly reads: Reads,
    private readonly clock: Clock,
    private readonly listener: FollowedListener,
  ) {}

  get polledCount(): number {
    return this.polled.size;
  }

  /** Whether changes may go unnoticed in a directory that is only presumed to be watched. */
  get hasBlindSpots(): boolean {
    return [...this.follows.values()].some(({ isBlind }) => isBlind);
  }

  /** The directories that have yet to be listed and pinned. A change there could still be missed. */
  get startingCount(): number {
    return [...this.follows.values()].filter(({ hasStarted }) => !hasStarted).length;
  }

  /** Finds a followed directory, even a removed one whose inode number has been reused. */
  find(identity: Identity): Node | undefined {
    return this.byIdentity.get(identityKey(identity));
  }

  follow(watched: Iterable<Node>, presumed: Iterable<Node>): void {
    const certain = new Set<Node>();
    for (const node of watched) {
      if (node.directory) certain.add(node);
      for (const { parent } of node.entries) certain.add(parent);
    }
    const wanted = new Set([...certain, ...presumed]);
    this.hold(wanted);
    const ended = [...this.follows.keys()].filter((dir) => !wanted.has(dir));
    for (const dir of ended) for (const set of [this.follows, this.due, this.polled]) set.delete(dir);
    void this.pin(ended, false);
    for (const dir of wanted) {
      const [follow, isPresumed] = [this.follows.get(dir), !certain.has(dir)];
      if (follow?.isPresumed === isPresumed) continue;
      if (follow) follow.isPresumed = isPresumed;
      else
        this.follows.set(dir, {
          snapshot: undefined,
          hasBeenTried: false,
          failures: 0,
          isPinned: false,
          hasStarted: false,
          isPresumed,
        });
      this.markDue(dir);
    }
    this.index();
  }

  /** Reports every name in a new directory, since the server has no events from before its own watch began. */
  reportContents(dir: Node): void {
    const follow = this.follows.get(dir);
    if (!follow) return;
    follow.snapshot = undefined;
    follow.hasBeenTried = false;
    follow.reported = new Set();
    this.markDue(dir);
  }

  onNewNameQueued({ parent, name }: Place): void {
    this.follows.get(parent)?.reported?.add(name);
  }

  onChange(change: NameUpdate): void {
    const dir = this.byIno.get(change.dirIno);
    if (!dir) return;
    if (this.remote.has(Feature.watchEvents)) this.follows.get(dir)?.snapshot?.onChange(change);
    else this.markDue(dir);
  }

  /** Returns false if the event is to be dropped, since a later comparison will find the change. */
  onEvent(dir: Node, event: Event): boolean {
    const follow = this.follows.get(dir);
    if (!this.listener.isBusy()) {
      follow?.snapshot?.onEvent(event);
      return true;
    }
    if (!follow?.snapshot) this.withDroppedEvents.add(dir);
    if (follow) this.markDue(dir);
    return false;
  }

  onMissedChanges(): void {
    for (const [dir, follow] of this.follows) {
      follow.isPinned = false;
      this.markDue(dir);
    }
    // A directory that was made in the pins has the server's identity once it is delivered.
    this.index();
  }

  private index(): void {
    const dirs = [...this.follows.keys()];
    this.byIno = new Map(dirs.map((dir) => [dir.attr.ino, dir]));
    this.byIdentity = new Map(dirs.map((dir) => [identityKey(dir.attr), dir]));
  }

  private hold(dirs: Set<Node>): void {
    const { kernel } = this.cache;
    const before = this.held;
    this.held = new Set();
    for (const dir of dirs)
      for (let above: Node | undefined = dir; above && !this.held.has(above); above = above.parent)
        this.held.add(above);
    for (const dir of this.held) if (!before.has(dir)) kernel.addReference(dir);
    for (const dir of before) if (!this.held.has(dir)) kernel.forget(dir.id, 1);
  }

  private markDue(dir: Node): void {
    this.due.add(dir);
    this.plan(true);
  }

  private plan(isSoon: boolean): void {
    if (this.isWorking || (this.timer && (this.timer.isSoon || !isSoon))) return;
    this.timer?.timer.close();
    this.timer = {
      isSoon,
      timer: this.clock.setTimeout(() => void this.work(), isSoon ? SOON_MS : POLL_MS).unref(),
    };
  }

  private async work(): Promise<void> {
    const isPoll = this.timer?.isSoon === false;
    this.timer = undefined;
    const mayWork = this.remote.link.connected && !this.listener.isBusy();
    if (mayWork) {
      this.isWorking = true;
      const dirs = new Set([
        ...this.takeDue(),
        ...(isPoll ? [...this.polled].slice(0, POLLS_PER_ROUND) : []),
      ]);
      await this.refresh([...dirs]);
      this.isWorking = false;
    } else if (this.remote.standIn?.isInCharge && !this.listener.isBusy()) {
      await this.startFromPins();
    }
    if (this.due.size + this.polled.size > 0) this.plan(mayWork && this.due.size > 0);
  }

  /** A watch that begins without the server needs a snapshot, to show later what the server has changed. */
  private async startFromPins(): Promise<void> {
    this.isWorking = true;
    for (const dir of [...this.due]) {
      const follow = this.follows.get(dir);
      if (!follow || follow.hasBeenTried || !this.remote.isHeld(dir)) continue;
      this.listener.onDifferences(await this.compare(dir));
      follow.hasStarted ||= follow.hasBeenTried;
    }
    this.isWorking = false;
  }

  /** Takes only a few presumed directories per round, so that they do not delay the known watches. */
  private takeDue(): Node[] {
    let room = PRESUMED_PER_ROUND;
    const dirs = [...this.due].filter((dir) => !this.follows.get(dir)?.isPresumed || room-- > 0);
    for (const dir of dirs) this.due.delete(dir);
    return dirs;
  }

  private async refresh(dirs: Node[]): Promise<void> {
    const differences: Difference[][] = [];
    const levels = new Map<number, Node[]>();
    for (const dir of dirs) {
      const level = levels.get(depthOf(dir)) ?? [];
      levels.set(depthOf(dir), level);
      level.push(dir);
    }
    this.room = MOST_NAMES;
    for (const { snapshot } of this.follows.values()) this.room -= snapshot?.size ?? 0;
    // Parents go first, since only the parent's listing shows that a directory has moved.
    for (const [, level] of [...levels].sort(([a], [b]) => a - b)) {
      await forEachFew(level, async (dir) => {
        differences.push(await this.compare(dir));
      });
      await this.keepWatching(level);
    }
    this.listener.onDifferences(differences.flat());
  }

  private async compare(dir: Node): Promise<Difference[]> {
    const { listings, trust } = this.cache;
    const follow = this.follows.get(dir);
    if (!follow) return [];
    if (dir.path === undefined) return follow.snapshot?.empty() ?? [];
    // While it counts as open, the directory is listed in full and is not evicted.
    listings.onOpened(dir);
    try {
      if (this.reads.listings.looksTooLarge(dir)) await this.reads.metadata.attributes(dir, 'tell-kernel');
      else if (!trust.isComplete(dir) || !trust.isWatchedByServer(dir)) await this.reads.listings.list(dir);
      return this.takeListing(dir, follow);
    } catch (error) {
      if (error instanceof Unreachable) this.due.add(dir);
      return [];
    } finally {
      listings.onClosed(dir);
    }
  }

  private takeListing(dir: Node, follow: Follow): Difference[] {
    const { snapshot, hasBeenTried, reported } = follow;
    const isTooLarge = this.reads.listings.looksTooLarge(dir);
    const isWhole = !isTooLarge && this.cache.trust.hasHadAllNames(dir);
    // A notice may have invalidated the listing while it was in flight, so retry.
    if (!isWhole && !isTooLarge && ++follow.failures < MOST_TRIES) {
      this.due.add(dir);
      return [];
    }
    follow.hasBeenTried = true;
    follow.failures = 0;
    follow.reported = undefined;
    if (snapshot && isWhole) return snapshot.update();
    if (hasBeenTried) this.listener.onUnknownChanges(dir);
    const hasRoom = this.room > (follow.isPresumed ? KEPT_FOR_KNOWN_WATCHES : 0);
    follow.snapshot = isWhole && hasRoom ? new Snapshot(dir) : undefined;
    const all = follow.snapshot?.update() ?? [];
    this.room -= all.length;
    if (this.withDroppedEvents.delete(dir)) return all;
    return reported ? all.filter(({ at }) => !reported.has(at.name)) : [];
  }

  private async keepWatching(dirs: Node[]): Promise<void> {
    await this.pin(
      dirs.filter((dir) => this.follows.get(dir)?.isPinned === false),
      true,
    );
    for (const dir of dirs) {
      const follow = this.follows.get(dir);
      const needsPolling =
        !(follow?.isPinned && this.cache.trust.isWatchedByServer(dir)) && dir.path !== undefined;
      // Deleting and adding moves the directory to the back of the polling order.
      this.polled.delete(dir);
      if (follow?.snapshot && needsPolling && !follow.isPresumed) this.polled.add(dir);
      if (!follow) continue;
      follow.hasStarted ||= !this.due.has(dir);
      follow.isBlind = needsPolling && follow.isPresumed && follow.hasBeenTried;
    }
  }

  private async pin(all: Node[], keep: boolean): Promise<void> {
    for (let at = 0; at < all.length && this.remote.has(Feature.watchEvents); at += PINS_PER_REQUEST) {
      const dirs = all.slice(at, at + PINS_PER_REQUEST);
      const record = ({ watched }: { watched: boolean[] }): void => {
        for (const [index, dir] of dirs.entries()) {
          const follow = this.follows.get(dir);
          if (follow) follow.isPinned = keep && watched[index] === true;
        }
      };
      // The request fails only if the session is lost, and the next session pins everything again.
      await this.remote
        .send('pin', { dirs: dirs.map(({ attr }) => attr), keep, isForCopy: undefined }, record, {
          patient: true,
        })
        .catch(() => undefined);
    }
  }
}
