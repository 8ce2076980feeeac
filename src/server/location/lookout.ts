// Says when to look at a path again: after an event, or on a timer where events cannot tell. It touches no disk.
import { setTimeout as sleep } from 'node:timers/promises';
import { Inotify } from '../../platform/inotify';
import { MountEvents } from '../../platform/mount-table';

/** The least time between two looks, however many events come. */
const PAUSE_MS = 250;
/** The part of it that follows an event, so that two renames in a row usually cost clients one restart. */
const GATHER_MS = 50;

export class Lookout {
  private readonly sources: { inotify: Inotify; mounts: MountEvents } | undefined;
  private hasNews = false;
  private wake: (() => void) | undefined;

  constructor(usesEvents: boolean) {
    if (!usesEvents) return;
    const alert = (): void => this.alert();
    try {
      this.sources = { inotify: new Inotify(alert), mounts: new MountEvents(alert) };
    } catch {
      // At inotify's limit, the timer does it all.
    }
  }

  /** For `PathWatches`. Undefined if there are no events. */
  get inotifyFd(): number | undefined {
    return this.sources?.inotify.fd;
  }

  /** Makes a look due. */
  alert(): void {
    this.hasNews = true;
    this.wake?.();
  }

  /** Forgets the events so far as it resolves. So the look must come afterwards, and an event during it counts anew. */
  async untilDue(isWatched: boolean): Promise<void> {
    const { sources } = this;
    if (sources && isWatched) {
      await sleep(PAUSE_MS - GATHER_MS);
      sources.inotify.listenAgain();
      sources.mounts.listenAgain();
      if (!this.hasNews) await new Promise<void>((resolve) => (this.wake = resolve));
      await sleep(GATHER_MS);
    } else {
      await sleep(PAUSE_MS);
    }
    this.hasNews = false;
    sources?.inotify.drain(() => undefined);
    sources?.mounts.drain();
  }
}
