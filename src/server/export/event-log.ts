// Passes inotify's events on in their order, for file watchers on the clients.
import { InotifyMask } from '../../platform/inotify';
import type { Event } from '../../protocol/events';
import type { UnnamedFiles } from './unnamed-files';
import { type Subscriber, type Watch, hearsOnlyOfRemovals } from './watches';

/** Even with the longest names, this many fit in a frame. */
const EVENTS_PER_NOTICE = 2000;

const KINDS = new Map<number, Event['kind']>([
  [InotifyMask.create, 'created'],
  [InotifyMask.modify, 'modified'],
  [InotifyMask.closeWrite, 'closed'],
  [InotifyMask.attrib, 'attributes'],
  [InotifyMask.delete, 'deleted'],
  [InotifyMask.movedFrom, 'movedFrom'],
  [InotifyMask.movedTo, 'movedTo'],
]);

type Logged = Omit<Event, 'dir'> & { number: number };

const removesOldName = ({ kind, name }: Logged, { newNames }: Watch): boolean =>
  (kind === 'deleted' || kind === 'movedFrom') && !newNames?.has(name);

export class EventLog {
  private logged: Logged[] = [];
  private lastSent: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly watchNumbered: (number: number) => Watch | undefined,
    private readonly unnamed: UnnamedFiles,
  ) {}

  get length(): number {
    return this.logged.length;
  }

  add(number: number, mask: number, name: string, cookie: number): void {
    const isDirectory = (mask & InotifyMask.isDirectory) !== 0;
    for (const [bit, kind] of KINDS)
      if (mask & bit) this.logged.push({ number, name, kind, isDirectory, cookie });
  }

  clear(): void {
    this.logged = [];
  }

  /** Sends the events so far after `told`, the notices of the same names, so that a watcher finds the new state. */
  sendAfter(told: Promise<unknown>): void {
    if (this.logged.length === 0) return;
    // Look the watches up now: that of a removed directory ends before the events are sent.
    const events = this.logged.map((event) => ({ event, watch: this.watchNumbered(event.number) }));
    this.clear();
    this.lastSent = Promise.all([this.lastSent, told]).then(() => this.send(events));
  }

  private send(events: { event: Logged; watch: Watch | undefined }[]): void {
    const bySubscriber = new Map<Subscriber, Event[]>();
    for (const { event, watch = this.watchNumbered(event.number) } of events) {
      if (!watch || this.unnamed.has(event.number, event.name)) continue;
      const told = { dir: watch, ...event };
      for (const subscriber of watch.leases.keys()) {
        if (!subscriber.wantsEvents) continue;
        if (hearsOnlyOfRemovals(subscriber, watch) && !removesOldName(event, watch)) continue;
        const earlier = bySubscriber.get(subscriber);
        if (earlier) earlier.push(told);
        else bySubscriber.set(subscriber, [told]);
      }
    }
    for (const [subscriber, all] of bySubscriber) {
      while (all.length > 0) {
        // The two halves of a move stay together.
        const extra = all[EVENTS_PER_NOTICE]?.kind === 'movedTo' ? 1 : 0;
        subscriber.tellEvents(all.splice(0, EVENTS_PER_NOTICE + extra));
      }
    }
  }
}
