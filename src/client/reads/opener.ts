// Opens files on the server in order to read them. A small file comes whole with the reply, unless this
// client offers the digest of the same data, and a large one comes with its start.
import { giveBack } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import { ProtocolError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import type { Reply } from '../../protocol/operations';
import { AttrFlag, OpenFlag, isRegular } from '../../protocol/structs';
import { BLOCK_BYTES, type Cache, type Node, SMALL_FILE_BYTES } from '../cache/cache';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { StoredData } from './stored-data';

export const isSmallFile = ({ attr }: Node): boolean =>
  isRegular(attr.mode) && attr.size <= SMALL_FILE_BYTES && (attr.flags & AttrFlag.read) !== 0;

/** What was so when a request was made. */
interface Asked {
  /** Data that a change has overtaken is not kept. */
  version: number;
  readLength: number;
  offered: Buffer | undefined;
  unless: string | undefined;
  /** The stamp that the disk cache has the offered data under, if it came from there. */
  storedAs: string | undefined;
}

export class Opener {
  private readonly fetching = new Map<Node, Promise<void>>();

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly stored: StoredData | undefined,
  ) {}

  /** Whether `fetchWhole` would start with the disk cache. */
  isOnDisk(node: Node): boolean {
    if (!this.stored || !isSmallFile(node) || this.cache.contents.candidateOf(node)) return false;
    return this.stored.has(node, 'whole');
  }

  /** `onStart` gets the start of a file that has not come whole. */
  open(node: Node, flags: number, onStart: (file: OpenFile, data: Buffer) => void): Promise<OpenFile> {
    const { remote } = this;
    const asked = this.ask(node, this.wantedAtOpen(node));
    const { readLength, unless } = asked;
    return remote.withNewHandle((handle) =>
      remote.call(
        'open',
        (targetOf) => ({ target: targetOf(node), handle, flags, readLength, unless }),
        (reply) => {
          const start = this.record(node, reply, asked);
          const file = remote.files.add(node, flags, handle);
          if (start) onStart(file, start);
          return file;
        },
      ),
    );
  }

  /** Brings a small file into the cache, or has the server confirm what is there. It keeps nothing open. */
  fetchWhole(node: Node): Promise<void> {
    let fetched = this.fetching.get(node);
    if (!fetched) {
      const { stored } = this;
      const work =
        stored && this.isOnDisk(node) ? this.load(stored, node) : this.download(node, this.ask(node));
      fetched = work.finally(() => this.fetching.delete(node));
      this.fetching.set(node, fetched);
    }
    return fetched;
  }

  fetchUnderWay(node: Node): Promise<void> | undefined {
    return this.fetching.get(node);
  }

  private async load(stored: StoredData, node: Node): Promise<void> {
    const { trust, contents } = this.cache;
    const version = trust.versionOfData(node);
    const block = await stored.load(node, 'whole');
    if (block?.isCurrent && trust.isDataCurrent(node, version) && block.data.length === node.attr.size) {
      stored.counts.hits++;
      return contents.recordLoaded(node, block.data);
    }
    const asked = this.ask(node);
    if (block && !asked.offered)
      Object.assign(asked, { offered: block.data, unless: block.digest, storedAs: block.stamp });
    return this.download(node, asked);
  }

  private download(node: Node, asked: Asked): Promise<void> {
    const { readLength, unless } = asked;
    return this.remote.call(
      'open',
      (targetOf) => ({ target: targetOf(node), handle: 0, flags: OpenFlag.read, readLength, unless }),
      (reply) => {
        const start = this.record(node, reply, asked);
        if (start) giveBack(start);
      },
    );
  }

  private wantedAtOpen(node: Node): number {
    if (node.content) return 0;
    if (isSmallFile(node)) return SMALL_FILE_BYTES;
    const { trust, writtenBlocks } = this.cache;
    const hasStart = trust.kernelHasPages(node) || writtenBlocks.find(node, 0) || this.stored?.has(node, 0);
    return hasStart ? 0 : BLOCK_BYTES;
  }

  private ask(node: Node, readLength = SMALL_FILE_BYTES): Asked {
    const { trust, contents } = this.cache;
    const mayOffer = readLength === SMALL_FILE_BYTES && this.remote.has(Feature.digests);
    const offered = mayOffer ? contents.candidateOf(node) : undefined;
    const unless = offered && digestOf(offered);
    return { version: trust.versionOfData(node), readLength, offered, unless, storedAs: undefined };
  }

  /** Returns the data if it is only the start of the file. */
  private record(node: Node, reply: Reply<'open'>, asked: Asked): Buffer | undefined {
    const { cache } = this;
    const { attr } = reply;
    const isSame = (attr.flags & AttrFlag.sameData) !== 0;
    const data = isSame ? asked.offered : reply.data;
    if (!data || data.length > SMALL_FILE_BYTES)
      throw new ProtocolError('an open returned what was not asked');
    const isCurrent = cache.trust.isDataCurrent(node, asked.version);
    const stampBefore = this.stored?.stampFor(node);
    cache.recordAttributes(node, attr, 'tell-kernel');
    const isWhole = data.length === attr.size;
    if (isCurrent && isWhole) cache.contents.recordFetched(node, data);
    // The file has outgrown what was kept of it.
    else if (isCurrent && asked.readLength > 0) cache.contents.forget(node);
    if (isCurrent) this.store(node, data, isSame, asked, stampBefore);
    if (isCurrent && !isWhole && data.length > 0) return data;
    giveBack(reply.data);
    return undefined;
  }

  private store(
    node: Node,
    data: Buffer,
    isSame: boolean,
    asked: Asked,
    stampBefore: string | undefined,
  ): void {
    const { stored } = this;
    if (!stored || data.length === 0) return;
    const stamp = stored.stampFor(node);
    if (asked.storedAs !== undefined || !isSame) stored.counts[isSame ? 'hits' : 'misses']++;
    if (data.length !== node.attr.size) {
      // A shorter block would look like the end of the file.
      if (data.length >= BLOCK_BYTES) stored.keep(node, 0, data.subarray(0, BLOCK_BYTES), stamp);
      return;
    }
    const isStored = isSame && (asked.storedAs ?? stampBefore) === stamp && stored.has(node, 'whole');
    if (!isStored) stored.keep(node, 'whole', data, stamp);
  }
}
