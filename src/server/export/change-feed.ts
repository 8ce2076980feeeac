// Turns inotify events into notices for clients. A notice states what a name is now, not what
// happened to it, so events merge freely and a client's listing stays complete.
import type { Clock } from '../../platform/clock';
import { InotifyMask } from '../../platform/inotify';
import type { NameUpdate } from '../../protocol/messages';
import { diskOf } from '../../protocol/inode-numbers';
import type { Volume } from '../disk/volume';
import { EventLog } from './event-log';
import type { Jobs } from './jobs';
import { UnnamedFiles } from './unnamed-files';
import { type Watch, type Watches, hasConfinedLease, hearsOnlyOfRemovals } from './watches';

const MIN_INTERVAL_MS = 10;
/** Each subscriber costs a packet. After telling hundreds, a longer pause leaves time for their requests. */
const INTERVAL_PER_SUBSCRIBER_MS = 0.1;
const MAX_PENDING = 16384;
const MAX_EVENTS = 4 * MAX_PENDING;
/** Even with the longest names and link targets, this many fit in a frame. */
const CHANGES_PER_NOTICE = 200;
/** If the disk has not said by then what the names are, clients hear only that they have changed. */
const PATIENCE_MS = 500;
const WRITTEN = InotifyMask.modify | InotifyMask.closeWrite;
const NAME_MADE = InotifyMask.create | InotifyMask.movedTo;
const LISTING_CHANGED = NAME_MADE | InotifyMask.delete | InotifyMask.movedFrom;
/** The disk may be back, without its watches, before the supervisor has seen it go. */
const MISSED = InotifyMask.overflow | InotifyMask.unmount;
const UNKNOWN = { state: 'unknown', attr: undefined } as const;

/** The names touched in one directory, and whether their contents were. */
type Names = Map<string, boolean>;

const removalsAmong = (changes: NameUpdate[], { newNames }: Watch): NameUpdate[] =>
  changes
    .filter(({ name }) => !newNames?.has(name))
    .map((change) => ({ ...change, ...UNKNOWN, modified: false }));

export class ChangeFeed {
  /** By the watch's number. */
  private pending = new Map<number, Names>();
  private pendingCount = 0;
  private quietUntil = 0;
  private readonly underWay = new Set<Promise<void>>();
  /** Directories whose query is overdue. Asking again would only pile up jobs. */
  private readonly overdue = new Set<Watch>();
  private readonly unnamed = new UnnamedFiles();
  private readonly events = new EventLog(
    (number) => this.exported.watches.byNumber.get(number),
    this.unnamed,
  );

  constructor(
    private readonly exported: Jobs & { watches: Watches; volume: Volume },
    private readonly clock: Clock,
  ) {}

  /** Sends the first change at once, and merges those that follow closely. */
  onEvents(): void {
    const run = (): void => {
      void this.flush();
      // While changes keep coming, looking once in each interval costs less than being woken as well.
      if (this.quietUntil > this.clock.now()) this.onEvents();
      else this.exported.watches.inotify?.listenAgain();
    };
    const wait = this.quietUntil - this.clock.now();
    if (wait > 0) this.clock.setTimeout(run, wait);
    else this.clock.setImmediate(run);
  }

  /** Settles once clients have been told of every change made so far. Undefined if they have been. */
  flush(): Promise<unknown> | undefined {
    const ended = this.collect();
    const { pending } = this;
    if (pending.size > 0) {
      this.pending = new Map();
      this.pendingCount = 0;
      this.quietUntil = this.clock.now() + this.intervalAfter(pending.keys());
    }
    for (const [number, names] of pending) {
      const told = this.publish(number, names).finally(() => this.underWay.delete(told));
      this.underWay.add(told);
    }
    const allTold = this.underWay.size > 0 ? Promise.all(this.underWay) : undefined;
    if (allTold) this.events.sendAfter(allTold);
    for (const number of ended) this.exported.watches.onEnded(number);
    return allTold;
  }

  /** Queues a notice of the name for the next flush. */
  note(number: number, name: string, modified: boolean): void {
    const names = this.pending.get(number) ?? new Map<string, boolean>();
    this.pending.set(number, names);
    if (!names.has(name)) this.pendingCount++;
    names.set(name, modified || names.get(name) === true);
  }

  /** Has clients distrust their whole cache, for changes that cannot be reported name by name. */
  resetClients(): void {
    this.pending.clear();
    this.events.clear();
    this.pendingCount = 0;
    this.tellOfMissedChanges();
    // A job in flight may have read its result before those changes, so reset again after its reply.
    void this.exported.afterEarlierJobs().then(() => this.tellOfMissedChanges());
  }

  private intervalAfter(numbers: Iterable<number>): number {
    let most = 0;
    for (const number of numbers)
      most = Math.max(most, this.exported.watches.byNumber.get(number)?.leases.size ?? 0);
    return Math.max(MIN_INTERVAL_MS, most * INTERVAL_PER_SUBSCRIBER_MS);
  }

  private tellOfMissedChanges(): void {
    const watches = [...this.exported.watches.byNumber.values()];
    for (const subscriber of new Set(watches.flatMap(({ leases }) => [...leases.keys()]))) {
      subscriber.tellOfMissedChanges();
    }
  }

  /** Returns the watches that the kernel has ended. */
  private collect(): number[] {
    const ended: number[] = [];
    let overflowed = false;
    this.exported.watches.inotify?.drain((number, mask, name, cookie) => {
      overflowed ||=
        (mask & MISSED) !== 0 || this.pendingCount > MAX_PENDING || this.events.length > MAX_EVENTS;
      if (mask & InotifyMask.ignored) ended.push(number);
      if (overflowed || (mask & InotifyMask.ignored && !this.exported.watches.byNumber.has(number))) return;
      if (this.exported.volume.hides(name)) return;
      this.unnamed.onEvent(number, name, (mask & LISTING_CHANGED) !== 0);
      this.note(number, name, (mask & WRITTEN) !== 0);
      this.events.add(number, mask, name, cookie);
      if (mask & LISTING_CHANGED) this.note(number, '', false);
      const watch = mask & NAME_MADE ? this.exported.watches.byNumber.get(number) : undefined;
      if (watch && hasConfinedLease(watch)) (watch.newNames ??= new Set()).add(name);
    });
    if (overflowed) this.resetClients();
    return ended;
  }

  private async publish(number: number, names: Names): Promise<void> {
    const { byNumber } = this.exported.watches;
    // The job that added the watch may not have reported yet.
    if (!byNumber.has(number)) await this.exported.afterEarlierJobs();
    const watch = byNumber.get(number);
    if (!watch) return;
    const all = [...names];
    const notices: Promise<void>[] = [];
    while (all.length > 0) notices.push(this.tell(watch, all.splice(0, CHANGES_PER_NOTICE)));
    await Promise.all(notices);
  }

  private tell(watch: Watch, names: [string, boolean][]): Promise<void> {
    return new Promise((resolve) => {
      let told = false;
      const send = (states: Pick<NameUpdate, 'state' | 'attr'>[]): void => {
        if (told) return;
        told = true;
        const changes = names
          .map(([name, modified], at) => ({
            dirIno: watch.ino,
            name,
            modified,
            ...(states[at] ?? UNKNOWN),
          }))
          .filter((change) => !this.unnamed.recognises(watch.number, change));
        for (const subscriber of changes.length > 0 ? watch.leases.keys() : [])
          subscriber.tell(hearsOnlyOfRemovals(subscriber, watch) ? removalsAmong(changes, watch) : changes);
        resolve();
      };
      // Wait for earlier jobs, whose replies may show these names in their old state.
      const sendUnknown = (): void => {
        void this.exported.afterEarlierJobs().then(() => {
          if (!told) this.endLeasesOutside(watch, undefined);
          send([]);
        });
      };
      if (this.overdue.has(watch)) return sendUnknown();
      const patience = this.clock.setTimeout(() => {
        this.overdue.add(watch);
        sendUnknown();
      }, PATIENCE_MS);
      void this.statesIn(
        watch,
        names.map(([name]) => name),
      ).then((states) => {
        patience.close();
        this.overdue.delete(watch);
        send(states);
      });
    });
  }

  /** Empty if the directory has moved or gone: the client then asks by the path that it knows. */
  private async statesIn(
    watch: Watch,
    names: string[],
    mayFollow = true,
  ): Promise<Pick<NameUpdate, 'state' | 'attr'>[]> {
    const { path, ino, generation } = watch;
    const requester = { asker: this, disk: diskOf(ino), kind: 'query' } as const;
    const input = { target: { handle: 0, path, ino, generation }, names };
    const { value, findings, late } = await this.exported.run('statesOfNames', input, requester);
    if (!value && hasConfinedLease(watch)) {
      // An earlier job has reported where the directory was moved to.
      if (mayFollow && watch.path !== path) return this.statesIn(watch, names, false);
      // If it was removed, the end of its watch is among the events by now.
      void this.flush();
    }
    if (value) for (const name of names) watch.newNames?.delete(name);
    this.endLeasesOutside(watch, value && path);
    // A notice must not renew the leases on the directory itself.
    const watches = findings.watches.filter(({ number }) => number !== watch.number);
    this.exported.watches.lease({ ...findings, watches }, [...watch.leases.keys()]);
    return (!late && value) || [];
  }

  /**
   * A watch follows its directory. So a confined device hears of a change only if the directory was found in its own
   * afterwards, at `path`. Otherwise it is told to ask again, unless the directory is gone.
   */
  private endLeasesOutside(watch: Watch, path: string | undefined): void {
    watch.hasVanished ||= path === undefined && this.exported.watches.byNumber.get(watch.number) !== watch;
    for (const subscriber of watch.leases.keys()) {
      if (subscriber.maySee(path) || (watch.hasVanished && path === undefined)) continue;
      watch.leases.delete(subscriber);
      subscriber.tellOfMissedChanges();
    }
  }
}
