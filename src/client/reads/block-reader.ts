// Gets the blocks that memory cannot supply: from the disk, by having the server confirm a copy, by rebuilding them
// from an earlier version, or by download.
import { checkedSketch, rebuild, unlessUnsupported } from '../../delta/rebuilding';
import { digestOf } from '../../protocol/digest';
import { ProtocolError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { BLOCK_BYTES, type Cache, type Copy, type Node, blockAt } from '../cache/cache';
import type { ServerBlocks } from '../disk-cache/server-blocks';
import type { OpenFile } from '../remote/open-file';
import { type Remote, YIELDS_TO_CACHE } from '../remote/remote';
import { Window } from '../remote/window';
import { EarlierVersions, type Search } from './earlier-versions';

function notLonger(data: Buffer, length: number): Buffer {
  if (data.length > length) throw new ProtocolError('a read returned more than was asked');
  return data;
}

export class BlockReader {
  readonly earlier: EarlierVersions;
  private readonly sketchWindow: Window;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly disk: ServerBlocks | undefined,
    private readonly window: Window,
  ) {
    this.earlier = new EarlierVersions(cache, remote, disk);
    this.sketchWindow = new Window(remote.link, remote.effort.clock, 'sketches');
  }

  /** For the disk cache's hit rate. */
  count(isHit: boolean): void {
    if (this.disk) this.disk.counts[isHit ? 'hits' : 'misses']++;
  }

  async find(node: Node, index: number): Promise<Copy | undefined> {
    const { blocks } = this.cache;
    const held = blocks.fromMemory(node, index);
    const stored = held ? undefined : await this.disk?.load(node.attr, index);
    return stored ? blocks.fromDisk(node, index, stored) : held;
  }

  /** Loads blocks from the disk into memory, without having the server confirm them. */
  async load(node: Node, indexes: number[]): Promise<void> {
    for (const index of indexes) {
      const stored = await this.disk?.load(node.attr, index);
      if (stored) this.cache.blocks.recordLoaded(node, index, stored);
    }
  }

  /** What limits the file's blocks that are fetched ahead now. */
  windowFor(node: Node): Window {
    const search = this.earlier.searchFor(node);
    return search && this.wantsSketches(node, search) ? this.sketchWindow : this.window;
  }

  /** How much to `fetch` at once. If blocks are cached, a range stays within its block, and `inOrder` fills it. */
  lengthFrom(node: Node, offset: number, wanted: number, inOrder: boolean): number {
    if (!this.disk && !this.cache.blocks.has(node, blockAt(offset))) return wanted;
    const restOfBlock = BLOCK_BYTES - (offset % BLOCK_BYTES);
    return inOrder ? restOfBlock : Math.min(wanted, restOfBlock);
  }

  /**
   * The data is shorter than `length` only at the end of the file. Rebuilding can take a second round trip, so it is
   * only for a program that `isStreaming`.
   */
  fetch(file: OpenFile, offset: number, length: number, isStreaming: boolean): Promise<Buffer> {
    const isBlock = offset % BLOCK_BYTES === 0 && length === BLOCK_BYTES;
    const search = isStreaming && isBlock ? this.earlier.searchFor(file.node) : undefined;
    const start = (): Promise<Buffer> =>
      search && this.wantsSketches(file.node, search)
        ? this.sketchWindow.track(length, this.get(file, offset, length, search))
        : this.window.track(length, this.get(file, offset, length, undefined));
    return search?.firstProbe?.then(start) ?? start();
  }

  private wantsSketches(node: Node, { finder }: Search): boolean {
    return finder.wantsSketches && !this.remote.link.isAway && !this.remote.isHeld(node);
  }

  private get(file: OpenFile, offset: number, length: number, search: Search | undefined): Promise<Buffer> {
    const { node } = file;
    const index = blockAt(offset);
    // Once the data has shifted, the old block at this index is not worth loading for its digest.
    const isOld = search?.hasOwn && search.finder.isShifted && !search.replaced.has(index);
    if (isOld || !this.cache.blocks.has(node, index))
      return search ? this.rebuild(file, index, search, undefined) : this.download(file, offset, length);
    const rangeOf = (block: Buffer): Buffer => block.subarray(offset % BLOCK_BYTES).subarray(0, length);
    return this.find(node, index).then((copy) => {
      if (copy?.isUsable) {
        this.count(true);
        return rangeOf(copy.data);
      }
      if (search) return this.rebuild(file, index, search, copy);
      if (copy && this.remote.has(Feature.digests)) return this.confirm(file, index, copy).then(rangeOf);
      return this.download(file, offset, length);
    });
  }

  private download(file: OpenFile, offset: number, length: number): Promise<Buffer> {
    const isBlock = this.disk && offset % BLOCK_BYTES === 0 && length === BLOCK_BYTES;
    const record = isBlock ? this.recorderOf(file.node, blockAt(offset)) : undefined;
    this.count(false);
    return this.read(file, offset, length, record);
  }

  private read(
    file: OpenFile,
    offset: number,
    length: number,
    onData?: (data: Buffer) => void,
  ): Promise<Buffer> {
    return this.remote.callOnFile(
      file,
      'read',
      (handle) => ({ handle, offset, length }),
      ({ data }) => {
        notLonger(data, length);
        onData?.(data);
        return data;
      },
      YIELDS_TO_CACHE,
    );
  }

  private confirm(file: OpenFile, index: number, copy: Copy): Promise<Buffer> {
    const record = this.recorderOf(file.node, index);
    const unless = copy.digest ?? digestOf(copy.data);
    return this.remote.callOnFile(
      file,
      'reread',
      (handle) => ({ handle, offset: index * BLOCK_BYTES, length: BLOCK_BYTES, unless }),
      (reply) => {
        const data = reply.same ? copy.data : notLonger(reply.data, BLOCK_BYTES);
        this.count(reply.same);
        record(data, reply.same ? copy : undefined);
        return data;
      },
      YIELDS_TO_CACHE,
    );
  }

  /** As `confirm`, but a block that differs comes as a sketch, and only the parts that are not found here follow. */
  private async rebuild(
    file: OpenFile,
    index: number,
    { finder }: Search,
    copy: Copy | undefined,
  ): Promise<Buffer> {
    const offset = index * BLOCK_BYTES;
    const record = this.recorderOf(file.node, index);
    const unless = copy ? (copy.digest ?? digestOf(copy.data)) : '';
    const sketch = await this.remote
      .callOnFile(
        file,
        'sketch',
        (handle) => ({ handle, offset, length: BLOCK_BYTES, unless }),
        (reply) => checkedSketch(reply, offset, BLOCK_BYTES, copy !== undefined),
        YIELDS_TO_CACHE,
      )
      .catch(unlessUnsupported);
    let isHit = true;
    const readMissing = (from: number, length: number): Promise<Buffer> => {
      isHit = false;
      return this.window.run(length, () => this.read(file, from, length));
    };
    const data = sketch?.same ? copy?.data : sketch && (await rebuild(finder, sketch, readMissing));
    if (!data) return this.download(file, offset, BLOCK_BYTES);
    this.count(isHit);
    record(data, sketch?.same ? copy : undefined);
    return data;
  }

  /** Call it as the request is made. Data that a change has overtaken since then is not kept. */
  private recorderOf(node: Node, index: number): (data: Buffer, confirmed?: Copy) => void {
    const { blocks, trust } = this.cache;
    const [version, stamp] = [trust.versionOfData(node), blocks.stampFor(node)];
    return (data, confirmed) => {
      if (!trust.isDataCurrent(node, version)) return;
      if (!confirmed) this.earlier.onNewBlock(node, index, data);
      blocks.recordBlock(node, index, data, stamp, confirmed);
    };
  }
}
