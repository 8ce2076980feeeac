// Lookups and listings: from the cache when it can be trusted, else from the server.
import { FsError, ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { AttrFlag, typeOf } from '../../protocol/structs';
import { type Remote, isStale } from '../remote';
import { Unreachable } from '../session/session';
import type { HitCount } from '../types';
import { checkedName } from './changes';
import type { Directory, Entry, ListedName, Node } from './node';
import { type Tree, directoryOf } from './tree';

const FIRST_PAGE_ENTRIES = 1024;
/** Larger directories are listed only for a program that reads them. */
const CHEAP_TO_LIST_BYTES = 128 * 1024;
const UNASKED_ENTRIES = FIRST_PAGE_ENTRIES + LIMITS.listEntries;
const MAX_ENTRIES = 4_000_000;
const LOOKUPS_BETWEEN_PRUNING = 16384;
const RECENT_MS = 2000;
const MAX_RESTARTS = 8;

export const isComplete = (directory: Directory): boolean => directory.completeUntil > performance.now();

export const isCheapToList = ({ attr }: Node): boolean =>
  attr.size <= CHEAP_TO_LIST_BYTES && (attr.flags & AttrFlag.read) !== 0;

export class Directories {
  readonly counts: HitCount = { hits: 0, misses: 0 };

  constructor(
    private readonly tree: Tree,
    private readonly remote: Remote,
    private readonly strict: boolean,
    /** A program is going through this directory, by reading it or name by name. */
    private readonly onVisit: (dir: Node, listed: boolean) => void,
  ) {}

  async lookup(parent: Node, name: string): Promise<Entry> {
    if (name.length > LIMITS.nameBytes) throw new FsError('ENAMETOOLONG');
    const directory = directoryOf(parent);
    const visiting = !this.strict && this.countLookup(directory) >= 2;
    if (++directory.lookups % LOOKUPS_BETWEEN_PRUNING === 0) this.pruneMisses(directory);
    let entry = this.cached(parent, name);
    this.counts[entry ? 'hits' : 'misses']++;
    if (!entry && directory.listing && isCheapToList(parent)) {
      // Only an unreachable server fails the lookup too; anything else it finds out for itself.
      await directory.listing.catch(
        (error: unknown) => error instanceof Unreachable && Promise.reject(error),
      );
      entry = this.cached(parent, name);
    }
    const asked = entry ? undefined : this.ask(parent, name);
    if (visiting) {
      // After the lookup, so as not to delay it. The listing answers the next ones, misses too.
      if (asked && !isComplete(directory) && isCheapToList(parent) && !parent.ignoresCase)
        void this.listAhead(parent);
      if (directory.recentLookups === 2) this.onVisit(parent, false);
    }
    return entry ?? (asked as Promise<Entry>);
  }

  /** Asks for the listing unless it is on its way. Whoever needs it hears of any error. */
  listAhead(dir: Node): Promise<void> {
    return this.list(dir).catch(() => undefined);
  }

  /** The names as they are now. The caller must be counted among the directory's readers. */
  async names(dir: Node): Promise<ListedName[]> {
    const directory = directoryOf(dir);
    if (this.strict) await directory.listing?.catch(() => undefined);
    const cached = !this.strict && isComplete(directory);
    this.counts[cached ? 'hits' : 'misses']++;
    const listed = cached ? undefined : this.list(dir);
    if (!this.strict) this.onVisit(dir, true);
    await listed;
    for (let step: Node | undefined = dir; step; step = step.parent) this.tree.budget.charge(step);
    const names = [...(directory.opaque?.values() ?? [])];
    for (const { name, node, unlisted } of directory.entries.values()) {
      if (node && !unlisted) names.push({ name, ino: node.attr.ino, type: typeOf(node.attr.mode) });
    }
    return names;
  }

  /** A directory in constant use is never evicted, so its misses would pile up. */
  private pruneMisses({ entries }: Directory): void {
    for (const entry of entries.values()) if (!entry.node) this.tree.remove(entry);
  }

  private countLookup(directory: Directory): number {
    const now = performance.now();
    if (now - directory.lastLookupAt > RECENT_MS) directory.recentLookups = 0;
    directory.lastLookupAt = now;
    return ++directory.recentLookups;
  }

  private cached(parent: Node, name: string): Entry | undefined {
    const directory = directoryOf(parent);
    const now = performance.now();
    if (this.strict || directory.contestedUntil > now || !(parent.attr.flags & AttrFlag.execute))
      return undefined;
    let entry = directory.entries.get(name);
    if (!entry && directory.completeUntil > now && !directory.opaque?.has(name) && !parent.ignoresCase) {
      entry = this.tree.setEntry(parent, name, undefined, directory.completeUntil, 'kernel');
    }
    if (!entry || entry.until <= now) return undefined;
    this.tree.budget.charge(parent);
    return entry;
  }

  private ask(parent: Node, name: string): Promise<Entry> {
    const { tree } = this;
    const directory = directoryOf(parent);
    const hold = directory.contestedUntil > performance.now();
    return this.remote.call(
      'lookup',
      (targetOf) => ({ dir: targetOf(parent), name, hold }),
      ({ ttl, attr }, sentAt) => {
        const node = attr && tree.absorb(attr, sentAt, 'kernel');
        const entry = tree.setSpelledEntry(
          parent,
          name,
          node,
          tree.promise(directory, sentAt, ttl),
          'kernel',
        );
        if (entry.node !== node) throw new FsError('ELOOP');
        tree.budget.charge(parent);
        // A copy, so that the kernel gets the file that is held even if news of the next is right behind.
        return hold && node ? { ...entry, until: 0 } : entry;
      },
    );
  }

  private list(dir: Node): Promise<void> {
    const directory = directoryOf(dir);
    directory.listing ??= this.listWithRestarts(dir).finally(() => {
      directory.listing = undefined;
      this.tree.budget.charge(dir);
    });
    return directory.listing;
  }

  private async listWithRestarts(dir: Node): Promise<void> {
    for (let restarts = 0; ; restarts++) {
      const progress = { pages: 0 };
      try {
        return await this.listPages(dir, progress);
      } catch (error) {
        // A new session has lost the server's place in the directory.
        if (!isStale(error) || progress.pages === 0 || restarts === MAX_RESTARTS) throw error;
      }
    }
  }

  private async listPages(dir: Node, progress: { pages: number }): Promise<void> {
    const directory = directoryOf(dir);
    const cursor = this.remote.newHandle();
    const start = { clock: 0, doubts: 0, until: 0 };
    let done = false;
    let count = 0;
    const applyPage = (page: Reply<'list'>, sentAt: number): void => {
      const until = this.tree.promise(directory, sentAt, page.ttl);
      if (progress.pages++ === 0) {
        Object.assign(start, { clock: this.tree.clock, doubts: directory.doubts, until });
        directory.opaque = undefined;
      }
      this.absorbPage(dir, page, sentAt, until);
      count += page.entries.length;
      done = page.done;
      if (!done && page.entries.length === 0) throw new ProtocolError('a listing makes no progress');
      if (!done) return;
      this.sweep(dir, start.clock, start.until);
      if (directory.doubts === start.doubts) directory.completeUntil = start.until;
    };
    try {
      while (!done && (count < UNASKED_ENTRIES || directory.readers > 0)) {
        if (count > MAX_ENTRIES) throw new FsError('EOVERFLOW');
        const resume = progress.pages > 0;
        const limit = resume ? LIMITS.listEntries : FIRST_PAGE_ENTRIES;
        await this.remote.call(
          'list',
          (targetOf) => ({ dir: targetOf(dir), cursor, resume, limit, ahead: directory.readers === 0 }),
          applyPage,
        );
      }
    } finally {
      if (!done) this.remote.closeHandle(cursor);
    }
  }

  private absorbPage(dir: Node, page: Reply<'list'>, sentAt: number, until: number): void {
    const { tree } = this;
    const directory = directoryOf(dir);
    tree.refresh(dir, page.dirAttr, sentAt, 'server');
    for (const { name, ino, type, attr } of page.entries) {
      checkedName(name);
      const entry = attr && tree.setEntry(dir, name, tree.absorb(attr, sentAt, 'server'), until, 'server');
      if (!entry?.node) (directory.opaque ??= new Map()).set(name, { name, ino, type: typeOf(type) });
    }
  }

  /** What neither the listing nor a later change mentioned is absent. */
  private sweep(dir: Node, listedSince: number, until: number): void {
    const directory = directoryOf(dir);
    const now = performance.now();
    for (const entry of directory.entries.values()) {
      if (entry.heardAt > listedSince) continue;
      const absent = !directory.opaque?.has(entry.name);
      if (absent && !entry.node && entry.kernelUntil > now) entry.until = until;
      // A program may be inside it, under another spelling.
      else if (absent && dir.ignoresCase && entry.node?.lookups)
        Object.assign(entry, { unlisted: true, until: 0 });
      else if (absent || !entry.node) this.tree.remove(entry);
      else {
        directory.opaque?.delete(entry.name);
        this.tree.doubt(entry);
      }
    }
  }
}
