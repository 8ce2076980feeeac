// Fetches a directory's listing into the cache, page by page, once for all who want it.
import { ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { AttrFlag } from '../../protocol/structs';
import { type Cache, type ListingProgress, type Node, directoryOf } from '../cache/cache';
import { isStale } from '../errors';
import { type Remote, YIELDS_TO_CACHE } from '../remote/remote';
import { DirectoryStream } from './directory-stream';

const FIRST_PAGE_ENTRIES = 1024;
/** Larger directories are listed only for a program that reads them. */
const CHEAP_TO_LIST_BYTES = 128 * 1024;
const UNASKED_ENTRIES = FIRST_PAGE_ENTRIES + LIMITS.listEntries;
/** A directory's size gives a low guess at the number of its names. */
const BYTES_PER_NAME = 64;
const MAX_RESTARTS = 8;

export const isCheapToList = ({ attr }: Node): boolean =>
  attr.size <= CHEAP_TO_LIST_BYTES && (attr.flags & AttrFlag.read) !== 0;

/** The directory has to be read through a `DirectoryStream`. */
export class TooLargeToHold extends Error {}

interface Attempt {
  /** Undefined until the first page has come. */
  progress: ListingProgress | undefined;
  entries: number;
  done: boolean;
}

export class Lister {
  private readonly running = new Map<Node, Promise<void>>();

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
  ) {}

  underWay(dir: Node): Promise<void> | undefined {
    return this.running.get(dir);
  }

  /** Asks for the listing unless it is on its way. */
  list(dir: Node): Promise<void> {
    let listing = this.running.get(dir);
    if (!listing) {
      this.cache.listings.onFetchStarted(dir);
      listing = this.listWithRestarts(dir).finally(() => {
        this.running.delete(dir);
        this.cache.listings.onFetchEnded(dir);
      });
      this.running.set(dir, listing);
    }
    return listing;
  }

  /** Whether trying to `list` it would only waste time. */
  looksTooLarge(dir: Node): boolean {
    if (isCheapToList(dir)) return false;
    return directoryOf(dir).isOversized || !this.cache.listings.hasRoomFor(dir.attr.size / BYTES_PER_NAME);
  }

  stream(dir: Node): DirectoryStream {
    return new DirectoryStream(dir, this.cache, this.remote);
  }

  /** As `list`, for a listing that nobody needs yet. Whoever comes to need it hears of any error. */
  listAhead(dir: Node): Promise<void> {
    return this.list(dir).catch(() => undefined);
  }

  private async listWithRestarts(dir: Node): Promise<void> {
    for (let restarts = 0; ; restarts++) {
      const attempt: Attempt = { progress: undefined, entries: 0, done: false };
      try {
        return await this.listPages(dir, attempt);
      } catch (error) {
        // A new session has lost the server's place in the directory.
        if (!isStale(error) || !attempt.progress || restarts === MAX_RESTARTS) throw error;
      }
    }
  }

  private async listPages(dir: Node, attempt: Attempt): Promise<void> {
    const directory = directoryOf(dir);
    const cursor = this.remote.newHandle(dir);
    const recordPage = (page: Reply<'list'>, sentAt: number): void => {
      attempt.progress = this.cache.listings.recordPage(dir, page, sentAt, attempt.progress);
      attempt.entries += page.entries.length;
      attempt.done = page.done;
      if (!page.done && page.entries.length === 0) throw new ProtocolError('a listing makes no progress');
    };
    try {
      while (!attempt.done && (attempt.entries < UNASKED_ENTRIES || directory.readers > 0)) {
        if (!this.cache.listings.hasRoomFor(attempt.entries)) throw new TooLargeToHold();
        const resume = attempt.progress !== undefined;
        const limit = resume ? LIMITS.listEntries : FIRST_PAGE_ENTRIES;
        await this.remote.call(
          'list',
          (targetOf) => ({ dir: targetOf(dir), cursor, resume, limit, ahead: directory.readers === 0 }),
          recordPage,
          YIELDS_TO_CACHE,
        );
      }
    } finally {
      if (!attempt.done) this.remote.closeHandle(cursor);
    }
  }
}
