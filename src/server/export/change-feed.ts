// Turns inotify events into changes for clients. A change states what a name is now, not what
// happened to it, so events merge freely and a client's listing stays complete.
import { InotifyMask } from '../../platform/inotify';
import { hasCode } from '../../platform/libc';
import type { Change } from '../../protocol/messages';
import { type Attributes, isSameFile } from './attributes';
import { type Root, childPath } from './root';
import type { Watch, Watches } from './watches';
import { LIMITS } from '../../protocol/limits';

const MIN_INTERVAL_MS = 10;
const MAX_PENDING = 16384;
/** Even with the longest names and link targets, this many fit in a frame. */
const CHANGES_PER_NOTICE = 200;
const WRITTEN = InotifyMask.modify | InotifyMask.closeWrite;
const LISTING_CHANGED = InotifyMask.create | InotifyMask.delete | InotifyMask.movedFrom | InotifyMask.movedTo;

export class ChangeFeed {
  /** For each directory, the names touched and whether their contents were. */
  private pending = new Map<Watch, Map<string, boolean>>();
  private pendingCount = 0;
  private flushedAt = 0;

  constructor(
    private readonly root: Root,
    private readonly attributes: Attributes,
    private readonly watches: Watches,
  ) {}

  /** Sends the first change at once, and merges those that follow closely. */
  onEvents(): void {
    const run = (): void => {
      this.flush();
      this.watches.inotify?.listenAgain();
    };
    const wait = this.flushedAt + MIN_INTERVAL_MS - performance.now();
    if (wait > 0) setTimeout(run, wait);
    else setImmediate(run);
  }

  /** Tells clients of every change made so far. */
  flush(): void {
    this.collect();
    const { pending } = this;
    if (pending.size === 0) return;
    this.pending = new Map();
    this.pendingCount = 0;
    for (const [watch, names] of pending) this.publish(watch, names);
    this.flushedAt = performance.now();
  }

  private collect(): void {
    let overflowed = false;
    this.watches.inotify?.drain((number, mask, name) => {
      overflowed ||= (mask & InotifyMask.overflow) !== 0 || this.pendingCount > MAX_PENDING;
      const watch = this.watches.byNumber.get(number);
      if (!watch) return;
      if (mask & InotifyMask.ignored) this.watches.byNumber.delete(number);
      if (overflowed) return;
      this.note(watch, name, (mask & WRITTEN) !== 0);
      if (mask & LISTING_CHANGED) this.note(watch, '', false);
    });
    if (overflowed) this.resetClients();
  }

  private note(watch: Watch, name: string, modified: boolean): void {
    const names = this.pending.get(watch) ?? new Map<string, boolean>();
    this.pending.set(watch, names);
    if (!names.has(name)) this.pendingCount++;
    names.set(name, modified || names.get(name) === true);
  }

  private resetClients(): void {
    const watches = [...this.watches.byNumber.values(), ...this.pending.keys()];
    this.pending.clear();
    this.pendingCount = 0;
    for (const subscriber of new Set(watches.flatMap(({ leases }) => [...leases.keys()]))) {
      subscriber.tellOfMissedChanges();
    }
  }

  private publish(watch: Watch, names: Map<string, boolean>): void {
    const dir = this.reopen(watch);
    const changes = [...names].map(([name, modified]) => ({
      dirIno: watch.ino,
      name,
      modified,
      ...this.stateOf(watch, dir, name),
    }));
    if (dir !== undefined) this.root.release(dir);
    for (let at = 0; at < changes.length; at += CHANGES_PER_NOTICE) {
      for (const subscriber of watch.leases.keys())
        subscriber.tell(changes.slice(at, at + CHANGES_PER_NOTICE));
    }
  }

  /** Undefined if the directory has moved or gone. Holding it open would cost a descriptor for each watch. */
  private reopen(watch: Watch): number | undefined {
    let dir;
    try {
      dir = this.root.open(watch.path);
      if (isSameFile(this.attributes.identify(dir), watch)) return dir;
    } catch {
      // The changes go out as unknown, and the client asks by the path that it knows.
    }
    if (dir !== undefined) this.root.release(dir);
    return undefined;
  }

  private stateOf(watch: Watch, dir: number | undefined, name: string): Pick<Change, 'state' | 'attr'> {
    if (dir === undefined) return { state: 'unknown', attr: undefined };
    try {
      if (name === '') return { state: 'present', attr: this.attributes.describe(dir, '') };
      const path = childPath(watch.path, name);
      return {
        state: 'present',
        attr: this.watches.observe(dir, name, path, LIMITS.watchedAgeMs, [...watch.leases.keys()]),
      };
    } catch (error) {
      return { state: hasCode(error, 'ENOENT') ? 'absent' : 'unknown', attr: undefined };
    }
  }
}
