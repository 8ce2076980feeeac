// Which directories are watched for whom. Telling a client something with a `ttl` takes a lease on
// the watch, and leases run out by themselves, so clients never say what they have dropped.
import { O_PATH, close, openAt } from '../../platform/files';
import { Inotify } from '../../platform/inotify';
import { hasCode } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { LIMITS } from '../../protocol/limits';
import type { Change } from '../../protocol/messages';
import { type Attr, isDirectory } from '../../protocol/structs';
import type { Attributes, Identity } from './attributes';

const LEASE_SLACK_MS = 5000;

export interface Subscriber {
  tell(changes: Change[]): void;
  tellOfMissedChanges(): void;
}

export interface Watch extends Identity {
  remote: boolean;
  /** Where a client last found the directory. */
  path: string;
  leases: Map<Subscriber, number>;
}

export class Watches {
  readonly byNumber = new Map<number, Watch>();
  readonly inotify: Inotify | undefined;
  private warned = false;

  constructor(
    private readonly attributes: Attributes,
    private readonly log: Log,
    onEvents: () => void,
  ) {
    try {
      this.inotify = new Inotify(onEvents);
    } catch {
      this.warnOfLimit('fs.inotify.max_user_instances');
    }
    setInterval(() => this.expireLeases(), LEASE_SLACK_MS).unref();
  }

  /** Call it before looking into the directory. Returns the `ttl` of what is then seen. */
  watch(dir: number, path: string, subscribers: Subscriber[]): number {
    let number;
    try {
      number = this.inotify?.add(dir);
    } catch (error) {
      if (hasCode(error, 'ENOSPC')) this.warnOfLimit('fs.inotify.max_user_watches');
    }
    if (number === undefined) return LIMITS.unwatchedAgeMs;
    let watch = this.byNumber.get(number);
    if (!watch) {
      watch = { ...this.attributes.identify(dir), path, leases: new Map() };
      this.byNumber.set(number, watch);
    }
    watch.path = path;
    const until = performance.now() + LIMITS.watchedAgeMs + LEASE_SLACK_MS;
    for (const subscriber of subscribers) watch.leases.set(subscriber, until);
    return watch.remote ? LIMITS.unwatchedAgeMs : LIMITS.watchedAgeMs;
  }

  /** Attributes with a `ttl`. A directory needs a watch of its own: its parent's misses new entries. */
  observe(dir: number, name: string, path: string, dirTtl: number, subscribers: Subscriber[]): Attr {
    const attr = this.attributes.describe(dir, name, dirTtl);
    if (!isDirectory(attr.mode)) return attr;
    const fd = name === '' ? dir : openAt(dir, name, O_PATH);
    try {
      return this.attributes.describe(fd, '', this.watch(fd, path, subscribers));
    } finally {
      if (fd !== dir) close(fd);
    }
  }

  unsubscribe(subscriber: Subscriber): void {
    for (const { leases } of this.byNumber.values()) leases.delete(subscriber);
  }

  private expireLeases(): void {
    const now = performance.now();
    for (const [number, { leases }] of this.byNumber) {
      for (const [subscriber, until] of leases) if (until < now) leases.delete(subscriber);
      if (leases.size > 0) continue;
      this.inotify?.remove(number);
      this.byNumber.delete(number);
    }
  }

  private warnOfLimit(sysctl: string): void {
    if (this.warned) return;
    this.warned = true;
    this.log.warn(
      `cannot watch every directory, so some changes take up to a second to show: raise ${sysctl}`,
    );
  }
}
