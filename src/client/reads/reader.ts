// Answers reads: from blocks in memory, or else through read-ahead.
import { Deadlines } from '../../platform/deadlines';
import { type Cache, type Node, joined } from '../cache/cache';
import { Unreachable, isStale, waitForOthers } from '../errors';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { Opener } from './opener';
import { type Downloads, ReadAhead } from './read-ahead';

/** A file that was opened from the cache gets a handle if it stays open for this long. */
const HANDLE_AFTER_MS = 5;
const HANDLE_RETRY_MS = 500;

export class Reader {
  private readonly cache: Cache;
  private readonly streams = new Map<OpenFile, ReadAhead>();
  private readonly withoutHandle: Deadlines<OpenFile>;

  constructor(
    private readonly remote: Remote,
    private readonly opener: Opener,
    private readonly downloads: Downloads,
  ) {
    this.cache = downloads.cache;
    this.withoutHandle = new Deadlines(downloads.clock, (file) => this.getHandle(file));
  }

  /** Without `content`, reads depend on the kernel's pages and the disk cache. */
  openFromCache(node: Node, flags: number, content: Buffer[] | undefined): OpenFile {
    const file = this.remote.files.add(node, flags, 0);
    file.openedWith = content;
    this.cache.blocks.onOpened(node);
    this.getHandleAfter(file, HANDLE_AFTER_MS);
    return file;
  }

  openOnServer(node: Node, flags: number): Promise<OpenFile> {
    return this.opener.open(node, flags, (file, start) => this.streamOf(file).seed(start));
  }

  async read(file: OpenFile, offset: number, length: number, deliver: (data: Buffer) => void): Promise<void> {
    const { blocks } = this.cache;
    const { node, openedWith } = file;
    if (file.failure) throw file.failure;
    let data = blocks.readForKernel(node, offset, length);
    // The outdated data is probably what this mount wrote, so one confirmation serves all the reads to come.
    if (!data && node.blocks?.isWritten && blocks.wholeOf(node, 'outdated')) {
      await waitForOthers(this.opener.fetchWhole(node));
      if (file.failure) throw file.failure as Error;
      data = blocks.readForKernel(node, offset, length);
    }
    if (data) return deliver(data);
    try {
      await this.streamOf(file).read(offset, length, deliver);
    } catch (error) {
      // A file that was removed before it got a handle keeps the content that it was opened with.
      if (!openedWith || file.handle !== 0 || !isStale(error)) throw error;
      deliver(joined(openedWith).subarray(offset, offset + length));
    }
  }

  seek(file: OpenFile, offset: number, find: 'data' | 'hole'): Promise<number> {
    return this.remote.callOnFile(
      file,
      'seek',
      (handle) => ({ handle, offset, find }),
      (reply) => reply.offset,
      { independent: true },
    );
  }

  /** A handle keeps the file usable if it is removed elsewhere. */
  getHandleAfter(file: OpenFile, delayMs: number): void {
    this.withoutHandle.set(file, delayMs);
  }

  release(file: OpenFile): void {
    this.withoutHandle.delete(file);
    this.streams.get(file)?.close();
    this.streams.delete(file);
  }

  private getHandle(file: OpenFile): void {
    this.remote.ensureHandle(file).catch((error: unknown) => {
      if (error instanceof Unreachable && !file.released) this.getHandleAfter(file, HANDLE_RETRY_MS);
    });
  }

  private streamOf(file: OpenFile): ReadAhead {
    const stream = this.streams.get(file) ?? new ReadAhead(file, this.downloads);
    this.streams.set(file, stream);
    return stream;
  }
}
