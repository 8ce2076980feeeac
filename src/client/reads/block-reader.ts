// Gets the blocks that memory cannot supply: from the disk, by having the server confirm a copy, or by download.
import { digestOf } from '../../protocol/digest';
import { ProtocolError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { BLOCK_BYTES, type Cache, type Copy, type Node, blockAt } from '../cache/cache';
import type { ServerBlocks } from '../disk-cache/server-blocks';
import type { OpenFile } from '../remote/open-file';
import { type Remote, YIELDS_TO_CACHE } from '../remote/remote';

function notLonger(data: Buffer, length: number): Buffer {
  if (data.length > length) throw new ProtocolError('a read returned more than was asked');
  return data;
}

export class BlockReader {
  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly disk: ServerBlocks | undefined,
  ) {}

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

  /** How much to `fetch` at once. If blocks are cached, a range stays within its block, and `inOrder` fills it. */
  lengthFrom(node: Node, offset: number, wanted: number, inOrder: boolean): number {
    if (!this.disk && !this.cache.blocks.has(node, blockAt(offset))) return wanted;
    const restOfBlock = BLOCK_BYTES - (offset % BLOCK_BYTES);
    return inOrder ? restOfBlock : Math.min(wanted, restOfBlock);
  }

  /** The data is shorter than `length` only at the end of the file. */
  fetch(file: OpenFile, offset: number, length: number): Promise<Buffer> {
    const index = blockAt(offset);
    if (!this.cache.blocks.has(file.node, index)) return this.download(file, offset, length);
    const rangeOf = (block: Buffer): Buffer => block.subarray(offset % BLOCK_BYTES).subarray(0, length);
    return this.find(file.node, index).then((copy) => {
      if (copy?.isUsable) {
        this.count(true);
        return rangeOf(copy.data);
      }
      if (copy && this.remote.has(Feature.digests)) return this.confirm(file, index, copy).then(rangeOf);
      return this.download(file, offset, length);
    });
  }

  private download(file: OpenFile, offset: number, length: number): Promise<Buffer> {
    const isBlock = this.disk && offset % BLOCK_BYTES === 0 && length === BLOCK_BYTES;
    const record = isBlock ? this.recorderOf(file.node, blockAt(offset)) : undefined;
    this.count(false);
    return this.remote.callOnFile(
      file,
      'read',
      (handle) => ({ handle, offset, length }),
      ({ data }) => {
        record?.(notLonger(data, length));
        return notLonger(data, length);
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

  /** Call it as the request is made. Data that a change has overtaken since then is not kept. */
  private recorderOf(node: Node, index: number): (data: Buffer, confirmed?: Copy) => void {
    const { blocks, trust } = this.cache;
    const [version, stamp] = [trust.versionOfData(node), blocks.stampFor(node)];
    return (data, confirmed) => {
      if (trust.isDataCurrent(node, version)) blocks.recordBlock(node, index, data, stamp, confirmed);
    };
  }
}
