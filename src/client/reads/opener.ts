// Opens files on the server in order to read them. A small file comes whole with the reply, unless this
// client offers the digest of the same data, and a large one comes with its start.
import type { Clock } from '../../platform/clock';
import { giveBack } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import { ProtocolError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import type { Reply } from '../../protocol/operations';
import { AttrFlag } from '../../protocol/structs';
import {
  BLOCK_BYTES,
  type Cache,
  type Copy,
  type Node,
  SMALL_FILE_BYTES,
  blocksIn,
  isSmallFile,
  joined,
} from '../cache/cache';
import type { KernelProgress } from '../kernel-cache';
import type { OpenFile } from '../remote/open-file';
import { type Remote, YIELDS_TO_CACHE } from '../remote/remote';
import type { BlockReader } from './block-reader';
import { Fetches } from './fetches';

/** The state at the time of a request. */
interface Asked {
  /** The version of the file's data. The reply's data is not cached if a change has overtaken it. */
  version: number;
  readLength: number;
  offered: Copy[] | undefined;
  unless: string | undefined;
}

const dataOf = (copies: Copy[]): Buffer => joined(copies.map(({ data }) => data));

const areAllThere = (copies: (Copy | undefined)[]): copies is Copy[] => !copies.includes(undefined);

export class Opener {
  private readonly fetching = new Map<Node, Promise<void>>();
  private readonly fetches: Fetches;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly reader: BlockReader,
    private readonly kernel: Pick<KernelProgress, 'readPages'>,
    clock: Clock,
  ) {
    this.fetches = new Fetches(remote, clock);
  }

  /** Whether `fetchWhole` would start on this machine: with the kernel's pages, or the disk cache. */
  isNearby(node: Node): boolean {
    return this.cache.blocks.mayRecall(node) || this.isOnDisk(node);
  }

  /** `onStart` gets the start of a file that has not come whole. */
  open(node: Node, flags: number, onStart: (file: OpenFile, data: Buffer) => void): Promise<OpenFile> {
    const { remote } = this;
    const asked = this.ask(node, this.wantedAtOpen(node));
    const { readLength, unless } = asked;
    return remote.withNewHandle(node, (handle) =>
      remote.call(
        'open',
        (targetOf) => ({ target: targetOf(node), handle, flags, readLength, unless }),
        (reply) => {
          const start = this.record(node, reply, asked);
          const file = remote.files.add(node, flags, handle);
          if (start) onStart(file, start);
          else giveBack(reply.data);
          return file;
        },
        YIELDS_TO_CACHE,
      ),
    );
  }

  /** Brings a small file into the cache, or has the server confirm what is there. It keeps nothing open. */
  fetchWhole(node: Node): Promise<void> {
    let fetched = this.fetching.get(node);
    if (!fetched) {
      const work = this.cache.blocks.mayRecall(node) ? this.recall(node) : this.loadOrDownload(node);
      fetched = work.finally(() => this.fetching.delete(node));
      this.fetching.set(node, fetched);
    }
    return fetched;
  }

  fetchUnderWay(node: Node): Promise<void> | undefined {
    return this.fetching.get(node);
  }

  private isOnDisk(node: Node): boolean {
    const { blocks } = this.cache;
    const mayBeThere = isSmallFile(node) && node.attr.size > 0 && blocks.isOnDisk(node, 0);
    return mayBeThere && !blocks.wholeOf(node, 'outdated');
  }

  private async recall(node: Node): Promise<void> {
    const pages = await this.kernel.readPages(node, node.attr.size);
    if (!this.cache.blocks.recordRecalled(node, pages)) await this.loadOrDownload(node);
  }

  private loadOrDownload(node: Node): Promise<void> {
    return this.isOnDisk(node) ? this.load(node) : this.download(node, this.ask(node));
  }

  private async load(node: Node): Promise<void> {
    const { trust, blocks } = this.cache;
    const indexes = blocksIn(node.attr.size);
    if (trust.isOfflineFor(node)) return this.reader.load(node, indexes);
    const version = trust.versionOfData(node);
    const copies = await Promise.all(indexes.map((index) => this.reader.find(node, index)));
    // The mount may have gone offline while the disk was read.
    if (this.cache.trust.isOfflineFor(node)) return this.reader.load(node, indexes);
    if (!areAllThere(copies)) return this.download(node, this.ask(node));
    const data = dataOf(copies);
    const isVouchedFor = copies.every(({ isUsable }) => isUsable);
    if (!isVouchedFor || !trust.isDataCurrent(node, version) || data.length !== node.attr.size)
      return this.download(node, this.ask(node, SMALL_FILE_BYTES, copies));
    this.reader.count(true);
    blocks.recordWhole(node, data, copies);
  }

  private download(node: Node, asked: Asked): Promise<void> {
    return this.fetches.add(node, asked.unless, (reply) => this.record(node, reply, asked));
  }

  private wantedAtOpen(node: Node): number {
    const { trust, blocks } = this.cache;
    if (blocks.wholeOf(node, 'current')) return 0;
    if (isSmallFile(node)) return SMALL_FILE_BYTES;
    return trust.kernelHasPages(node) || blocks.has(node, 0) ? 0 : BLOCK_BYTES;
  }

  private ask(node: Node, readLength = SMALL_FILE_BYTES, fromDisk?: Copy[]): Asked {
    const { trust, blocks } = this.cache;
    const mayOffer = readLength === SMALL_FILE_BYTES && this.remote.has(Feature.digests);
    const offered = mayOffer ? (blocks.wholeFromMemory(node) ?? fromDisk) : undefined;
    const unless = offered && ((offered.length === 1 && offered[0]?.digest) || digestOf(dataOf(offered)));
    return { version: trust.versionOfData(node), readLength, offered, unless };
  }

  /** Returns the data if it is only the start of the file. */
  private record(
    node: Node,
    reply: Reply<'open'>,
    { version, readLength, offered }: Asked,
  ): Buffer | undefined {
    const { cache } = this;
    const { attr } = reply;
    const isSame = (attr.flags & AttrFlag.sameData) !== 0;
    const data = isSame ? offered && dataOf(offered) : reply.data;
    if (!data || data.length > SMALL_FILE_BYTES)
      throw new ProtocolError('an open returned what was not asked');
    const isCurrent = cache.trust.isDataCurrent(node, version);
    cache.recordAttributes(node, attr, 'tell-kernel');
    if (data.length > 0) this.reader.count(isSame);
    if (isCurrent && data.length === attr.size) {
      cache.blocks.recordWhole(node, data, isSame ? offered : undefined);
    } else if (isCurrent && readLength > 0) {
      // The file has outgrown what was kept of it.
      if (offered) cache.blocks.discard(node);
      // A shorter block would look like the end of the file.
      if (data.length >= BLOCK_BYTES) {
        const block = data.subarray(0, BLOCK_BYTES);
        this.reader.earlier.onNewBlock(node, 0, block);
        cache.blocks.recordBlock(node, 0, block, cache.blocks.stampFor(node));
      }
      if (data.length > 0) return data;
    }
    return undefined;
  }
}
