// Opens files to read, and answers reads: from a small file's cached content, or else through read-ahead.
import type { Timer } from '../../platform/clock';
import { giveBack } from '../../protocol/buffer-pool';
import { ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { AttrFlag, OpenFlag, isRegular } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import { isStale } from '../errors';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import { type Downloads, ReadAhead } from './read-ahead';

/** Up to this size a file comes whole with its open, and is cached. */
export const SMALL_FILE_BYTES = LIMITS.readBytes;
const FIRST_PART_BYTES = 128 * 1024;
/** A file that was opened from the cache gets a handle if it stays open for this long. */
const HANDLE_AFTER_MS = 5;

export const isSmallFile = ({ attr }: Node): boolean =>
  isRegular(attr.mode) && attr.size <= SMALL_FILE_BYTES && (attr.flags & AttrFlag.read) !== 0;

export class Reader {
  private readonly cache: Cache;
  private readonly remote: Remote;
  private readonly fetching = new Map<Node, Promise<void>>();
  private readonly streams = new Map<OpenFile, ReadAhead>();
  private readonly withoutHandle = new Map<OpenFile, Timer>();

  constructor(private readonly downloads: Downloads) {
    this.cache = downloads.cache;
    this.remote = downloads.remote;
  }

  openFromCache(node: Node, flags: number, content: Buffer): OpenFile {
    const { cache, remote } = this;
    const file = remote.files.add(node, flags, 0);
    file.snapshot = cache.inodes.takeSnapshot(node, content);
    const timer = this.downloads.clock.setTimeout(() => remote.ensureHandlesOf(node), HANDLE_AFTER_MS);
    this.withoutHandle.set(file, timer);
    return file;
  }

  /** The start of the file comes with the reply. */
  openOnServer(node: Node, flags: number): Promise<OpenFile> {
    const { cache, remote } = this;
    const version = cache.trust.versionOfData(node);
    const readLength = this.wantedAtOpen(node);
    return remote.withNewHandle((handle) =>
      remote.call(
        'open',
        (targetOf) => ({ target: targetOf(node), handle, flags, readLength }),
        (reply) => {
          const file = remote.files.add(node, flags, handle);
          this.recordOpen(node, reply, version, file);
          return file;
        },
      ),
    );
  }

  /** Fetches a small file that no program has asked for yet. */
  fetchAhead(node: Node): Promise<void> {
    const version = this.cache.trust.versionOfData(node);
    const fetched = this.remote
      .call(
        'open',
        (targetOf) => ({
          target: targetOf(node),
          handle: 0,
          flags: OpenFlag.read,
          readLength: SMALL_FILE_BYTES,
        }),
        (reply) => this.recordOpen(node, reply, version),
      )
      .finally(() => this.fetching.delete(node));
    this.fetching.set(node, fetched);
    return fetched;
  }

  fetchUnderWay(node: Node): Promise<void> | undefined {
    return this.fetching.get(node);
  }

  async read(file: OpenFile, offset: number, length: number, deliver: (data: Buffer) => void): Promise<void> {
    const { inodes } = this.cache;
    const { node, snapshot } = file;
    if (file.failure) throw file.failure;
    const content = inodes.contentToRead(node, snapshot);
    if (content) return deliver(content.subarray(offset, offset + length));
    try {
      await this.streamOf(file).read(offset, length, deliver);
    } catch (error) {
      // Removed before it got a handle: it keeps the content that it was opened with.
      if (!snapshot || file.handle !== 0 || !isStale(error)) throw error;
      file.snapshot = inodes.takeSnapshot(node, snapshot.data);
      deliver(snapshot.data.subarray(offset, offset + length));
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

  release(file: OpenFile): void {
    this.withoutHandle.get(file)?.close();
    this.withoutHandle.delete(file);
    this.streams.get(file)?.close();
    this.streams.delete(file);
  }

  private wantedAtOpen(node: Node): number {
    if (node.content) return 0;
    if (isSmallFile(node)) return SMALL_FILE_BYTES;
    return this.cache.trust.kernelHasPages(node) ? 0 : FIRST_PART_BYTES;
  }

  /** `version` is that of the node's data when the request was made: data that a change overtook is not kept. */
  private recordOpen(node: Node, { attr, data }: Reply<'open'>, version: number, file?: OpenFile): void {
    const { cache } = this;
    if (data.length > SMALL_FILE_BYTES) throw new ProtocolError('an open returned more than was asked');
    const current = cache.trust.isDataCurrent(node, version);
    cache.recordAttributes(node, attr, 'tell-kernel');
    const whole = data.length === attr.size;
    if (current && whole) cache.inodes.keepContent(node, data);
    if (current && !whole && file && data.length > 0) this.streamOf(file).seed(data);
    else giveBack(data);
  }

  private streamOf(file: OpenFile): ReadAhead {
    const stream = this.streams.get(file) ?? new ReadAhead(file, this.downloads);
    this.streams.set(file, stream);
    return stream;
  }
}
