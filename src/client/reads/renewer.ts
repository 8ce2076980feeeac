// Keeps the directories that programs are working in fresh, so that a pause costs them no round trips.
// It lists each again before its time runs out, and has the server confirm data that the times cannot
// vouch for. Once nobody uses the mount it sends nothing, so that the server's disk can spin down.
import type { Clock, Timer } from '../../platform/clock';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import { type Cache, ENTRY_BYTES, type Node, directoryOf } from '../cache/cache';
import type { Remote } from '../remote/remote';
import { forEachFew } from './few-at-a-time';
import { type Lister, isCheapToList } from './lister';
import type { Opener } from './opener';

/** A directory stays among those in use for this many times `LIMITS.renewalMs`, not counting idle time. */
const IN_USE_SPANS = 3;
const ROUNDS_PER_AGE = 6;
/** These bound the server's work: the names that are kept fresh, and the data confirmed in each round. */
const MAX_ENTRIES = 10_000;
const MAX_DIRECTORIES = 1000;
const FILES_PER_ROUND = 500;
const BYTES_PER_ROUND = 8 * 1024 * 1024;

export class Renewer {
  /** The directories in use, each with the `activeMs` of its last use. */
  private readonly used = new Map<Node, number>();
  /** A clock that stands still while the mount is idle. */
  private activeMs = 0;
  private lastUseAt = -Infinity;
  private timer: Timer | undefined;
  private isRenewing = false;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly lister: Lister,
    private readonly opener: Opener,
    private readonly clock: Clock,
  ) {}

  onUsed(dir: Node): void {
    const now = this.clock.now();
    this.activeMs += Math.min(now - this.lastUseAt, LIMITS.renewalMs);
    this.lastUseAt = now;
    this.used.set(dir, this.activeMs);
    if (this.used.size > 2 * MAX_DIRECTORIES) this.keepMostRecent();
    if (this.timer) return;
    this.timer = this.clock
      .setInterval(() => this.startRound(), LIMITS.watchedAgeMs / ROUNDS_PER_AGE)
      .unref();
    // After an idle time, all that was in use is likely to be wanted again.
    if (this.used.size > 1) this.clock.setImmediate(() => this.startRound());
  }

  private startRound(): void {
    if (this.isIdle) {
      this.timer?.close();
      this.timer = undefined;
    } else if (!this.isRenewing && this.remote.link.connected) {
      this.isRenewing = true;
      void this.renew(this.keepMostRecent()).finally(() => (this.isRenewing = false));
    }
  }

  private get isIdle(): boolean {
    return this.clock.now() - this.lastUseAt > LIMITS.renewalMs;
  }

  /** Forgets the directories that are beyond the bounds, and returns the others, the latest first. */
  private keepMostRecent(): Node[] {
    let room = Math.min(MAX_ENTRIES, this.cache.usage.limit / ENTRY_BYTES / 2);
    const kept: Node[] = [];
    for (const [dir, usedAt] of [...this.used].sort(([, a], [, b]) => b - a)) {
      const { size } = directoryOf(dir).entries;
      const isRecent = this.activeMs - usedAt < IN_USE_SPANS * LIMITS.renewalMs;
      const fits = size <= room && kept.length < MAX_DIRECTORIES && isCheapToList(dir);
      if (isRecent && fits) {
        kept.push(dir);
        room -= size;
      } else {
        this.used.delete(dir);
      }
    }
    return kept;
  }

  private async renew(dirs: Node[]): Promise<void> {
    const { trust, blocks } = this.cache;
    await forEachFew(dirs, async (dir) => {
      if (!trust.isListingDue(dir) || !this.remote.link.connected) return;
      if (dir.path !== undefined) await this.lister.listAhead(dir);
      // The directory has gone, or is too large to list whole.
      if (!trust.isComplete(dir) && this.remote.link.connected) this.used.delete(dir);
    });
    if (!this.remote.has(Feature.digests)) return;
    await forEachFew(this.filesDueIn(dirs), async (file) => {
      if (!blocks.isDue(file) || !this.remote.link.connected) return;
      await this.opener.fetchWhole(file).catch(() => {
        if (this.remote.link.connected) blocks.discard(file);
      });
    });
  }

  private filesDueIn(dirs: Node[]): Node[] {
    const files: Node[] = [];
    let bytes = 0;
    for (const dir of dirs) {
      for (const { node } of directoryOf(dir).entries.values()) {
        if (!node || node.openCount > 0 || !this.cache.blocks.isDue(node)) continue;
        bytes += node.attr.size;
        if (files.push(node) === FILES_PER_ROUND || bytes > BYTES_PER_ROUND) return files;
      }
    }
    return files;
  }
}
