// Reads a directory that is too large to hold whole, for one open descriptor. Only the present page is
// kept here, and the cache keeps the latest names for the lookups that tend to follow.
import { FsError, ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { typeOf } from '../../protocol/structs';
import type { Cache, ListedName, Node } from '../cache/cache';
import { isStale } from '../errors';
import type { Remote } from '../remote/remote';

type StreamedName = Omit<ListedName, 'position'>;

const MAX_PAGES = 1_000_000;

export class DirectoryStream {
  /** The position in the directory of the first of `names`. */
  start = 0;
  names: StreamedName[] = [];
  /** The server's handle for its place in the directory, or 0. */
  private cursor = 0;
  private isDone = false;
  private pages = 0;
  /** The last page came from the pins, whose order is not the server's. */
  private isFromPins = false;
  private lastSeek = Promise.resolve();

  constructor(
    private readonly dir: Node,
    private readonly cache: Cache,
    private readonly remote: Remote,
  ) {}

  /** Moves on until `names` holds that position, or the directory ends. Going back reads it anew. */
  seek(position: number): Promise<void> {
    // The seek of an interrupted call may still be under way.
    const seek = (): Promise<void> => this.moveTo(position);
    this.lastSeek = this.lastSeek.then(seek, seek);
    return this.lastSeek;
  }

  close(): void {
    if (this.cursor !== 0) this.remote.closeHandle(this.cursor);
    this.cursor = 0;
  }

  private async moveTo(position: number): Promise<void> {
    if (position < this.start) this.rewind();
    while (!this.isDone && position >= this.start + this.names.length) {
      const names = await this.nextPage().catch((error: unknown) => this.resumeAfter(error));
      this.start += this.names.length;
      this.names = names;
    }
  }

  private rewind(): void {
    this.close();
    this.start = this.pages = 0;
    this.names = [];
    this.isDone = false;
  }

  /** Finds the position again by the last name after the server has lost it. A count fails if names came or went. */
  private async resumeAfter(error: unknown): Promise<StreamedName[]> {
    const last = this.names.at(-1)?.name;
    if (last === undefined || !isStale(error)) throw error;
    if (this.isFromPins !== this.remote.isHeld(this.dir)) throw new FsError('ESTALE');
    while (!this.isDone) {
      const names = await this.fetchPage();
      const at = names.findIndex(({ name }) => name === last);
      if (at >= 0) return at + 1 < names.length || this.isDone ? names.slice(at + 1) : this.fetchPage();
    }
    this.isDone = false;
    throw new FsError('ESTALE');
  }

  private nextPage(): Promise<StreamedName[]> {
    // After any failure it is unknown how far the server has read.
    return this.cursor === 0 && this.names.length > 0
      ? Promise.reject(new FsError('ESTALE'))
      : this.fetchPage();
  }

  private async fetchPage(): Promise<StreamedName[]> {
    const { dir, remote } = this;
    if (++this.pages > MAX_PAGES) throw new FsError('EOVERFLOW');
    const resume = this.cursor !== 0;
    const cursor = (this.cursor ||= remote.newHandle(dir));
    try {
      return await remote.call(
        'list',
        (targetOf) => ({ dir: targetOf(dir), cursor, resume, limit: LIMITS.listEntries, ahead: false }),
        (page, sentAt) => {
          if (!page.done && page.entries.length === 0) throw new ProtocolError('a listing makes no progress');
          this.cache.listings.recordPassingPage(dir, page, sentAt);
          this.isDone = page.done;
          this.isFromPins = remote.isHeld(dir);
          if (page.done) this.cursor = 0;
          return page.entries.map(({ name, ino, type }) => ({ name, ino, type: typeOf(type) }));
        },
      );
    } catch (error) {
      this.close();
      throw error;
    }
  }
}
