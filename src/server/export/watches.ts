// Which directories are watched for whom. Telling a client something with a `ttl` takes a lease on
// the watch, and leases run out by themselves, so clients never say what they have dropped.
// A client pins a lease for as long as a file watcher on its mount needs it, or it keeps a copy of the directory.
import type { Timer } from '../../platform/clock';
import type { Inotify } from '../../platform/inotify';
import type { Log } from '../../platform/log';
import type { Event } from '../../protocol/events';
import { type Identity, hasSameIdentity } from '../../protocol/identity';
import { LIMITS } from '../../protocol/limits';
import type { NameUpdate } from '../../protocol/messages';
import { childPath, pathBelow } from '../../protocol/structs';
import type { Findings, WatchReport } from '../disk/scope';
import type { Machine } from './machine';

export interface Subscriber {
  readonly wantsEvents: boolean;
  /** For a directory at that path from the export's root. Undefined if nobody knows where it is. */
  maySee(path: string | undefined): boolean;
  tell(changes: NameUpdate[]): void;
  tellEvents(events: Event[]): void;
  tellOfMissedChanges(): void;
}

/** Its `path` is where a client last found the directory. */
export interface Watch extends WatchReport {
  /** When each lease ends: Infinity if it is pinned. */
  leases: Map<Subscriber, number>;
  /** What each pinned lease is needed for, as `NEEDS` bits. */
  needs?: WeakMap<Subscriber, number>;
  /** Names that were made since the directory was last found at its path, and so perhaps elsewhere. */
  newNames?: Set<string>;
  /** It was removed before it could be found again, so nobody knows where it was by then. */
  hasVanished?: boolean;
}

export function hasConfinedLease({ leases }: Watch): boolean {
  for (const subscriber of leases.keys()) if (!subscriber.maySee(undefined)) return true;
  return false;
}

/** Of a vanished directory, a confined device hears only that names which it could see are gone. */
export const hearsOnlyOfRemovals = (subscriber: Subscriber, { hasVanished }: Watch): boolean =>
  hasVanished === true && !subscriber.maySee(undefined);

const NEEDS = { watcher: 1, copy: 2 };

export class Watches {
  readonly byNumber = new Map<number, Watch>();
  readonly inotify: Inotify | undefined;
  /** The watches by inode. One that is being removed may share its inode with its successor. */
  private readonly byIno = new Map<bigint, Watch[]>();
  /** Watches that were removed from inotify, but that a job in flight may still report as added. */
  private readonly removing = new Set<number>();
  /** Runs only while there are watches. */
  private expiring: Timer | undefined;
  private warned = false;

  /** `afterEarlierJobs` settles once every watch that has been added so far has been reported. */
  constructor(
    private readonly machine: Machine,
    private readonly log: Log,
    onEvents: () => void,
    private readonly afterEarlierJobs: () => Promise<unknown>,
  ) {
    try {
      this.inotify = machine.openInotify(onEvents);
    } catch {
      this.warnOfLimit('fs.inotify.max_user_instances');
    }
  }

  /** Takes over the watches that a job added. */
  lease({ watches, watchLimitReached }: Findings, subscribers: Subscriber[]): void {
    if (watchLimitReached) this.warnOfLimit('fs.inotify.max_user_watches');
    const until = this.endOfNewLease();
    for (const report of watches) {
      const watch = this.byNumber.get(report.number) ?? this.add(report);
      if (watch.path !== report.path) this.onMoved(watch, report.path);
      for (const subscriber of subscribers)
        if (watch.leases.get(subscriber) !== Infinity) watch.leases.set(subscriber, until);
    }
  }

  /** Says for each directory whether the subscriber has a lease on it. It does not touch the disk. */
  pin(subscriber: Subscriber, dirs: Identity[], keep: boolean, need: keyof typeof NEEDS): boolean[] {
    return dirs.map((dir) => {
      const isLeased = (watch: Watch): boolean => hasSameIdentity(watch, dir) && watch.leases.has(subscriber);
      const watch = this.byIno.get(dir.ino)?.findLast(isLeased);
      if (!watch) return false;
      const others = (watch.needs?.get(subscriber) ?? 0) & ~NEEDS[need];
      const needs = keep ? others | NEEDS[need] : others;
      (watch.needs ??= new WeakMap()).set(subscriber, needs);
      watch.leases.set(subscriber, needs === 0 ? this.endOfNewLease() : Infinity);
      return true;
    });
  }

  /** The kernel has ended the watch. */
  onEnded(number: number): void {
    if (!this.removing.has(number)) this.drop(number);
  }

  unsubscribe(subscriber: Subscriber): void {
    for (const { leases } of this.byNumber.values()) leases.delete(subscriber);
  }

  /** A confined device would lose its leases on the directories below, if their paths were left stale. */
  private onMoved(watch: Watch, path: string): void {
    const from = watch.path;
    for (const other of from !== '' && hasConfinedLease(watch) ? this.byNumber.values() : []) {
      const rest = pathBelow(from, other.path);
      if (rest && path.length + rest.length < LIMITS.pathBytes) other.path = childPath(path, rest);
    }
    watch.path = path;
  }

  private add(report: WatchReport): Watch {
    const watch = { leases: new Map<Subscriber, number>(), ...report };
    this.byNumber.set(watch.number, watch);
    this.expiring ??= this.machine.clock
      .setInterval(() => void this.expireLeases(), LIMITS.leaseSlackMs)
      .unref();
    this.byIno.set(watch.ino, this.byIno.get(watch.ino)?.concat(watch) ?? [watch]);
    return watch;
  }

  private drop(number: number): void {
    const watch = this.byNumber.get(number);
    if (!watch) return;
    this.byNumber.delete(number);
    const others = this.byIno.get(watch.ino)?.filter((other) => other !== watch);
    if (others?.length) this.byIno.set(watch.ino, others);
    else this.byIno.delete(watch.ino);
  }

  private endOfNewLease(): number {
    return this.machine.clock.now() + LIMITS.watchedAgeMs + LIMITS.leaseSlackMs;
  }

  private async expireLeases(): Promise<void> {
    const now = this.machine.clock.now();
    const removed: number[] = [];
    for (const [number, { leases }] of this.byNumber) {
      for (const [subscriber, until] of leases) if (until < now) leases.delete(subscriber);
      if (leases.size > 0) continue;
      this.inotify?.remove(number);
      this.drop(number);
      this.removing.add(number);
      removed.push(number);
    }
    if (this.byNumber.size === 0) {
      this.expiring?.close();
      this.expiring = undefined;
    }
    if (removed.length === 0) return;
    // A job in flight may have given out a `ttl` that relies on one of the removed watches.
    await this.afterEarlierJobs();
    for (const number of removed) this.forget(number);
  }

  private forget(number: number): void {
    this.removing.delete(number);
    for (const subscriber of this.byNumber.get(number)?.leases.keys() ?? []) subscriber.tellOfMissedChanges();
    this.drop(number);
  }

  private warnOfLimit(sysctl: string): void {
    if (this.warned) return;
    this.warned = true;
    this.log.warn(
      `cannot watch every directory, so some changes take up to a second to show: raise ${sysctl}`,
    );
  }
}
