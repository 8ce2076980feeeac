// Fetches a range of an open file: from a block that is here already if the server vouches for it, and
// else from the server.
import { digestOf } from '../../protocol/digest';
import { ProtocolError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { BLOCK_BYTES, type Cache, type Node } from '../cache/cache';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { StoredData } from './stored-data';

/** A block that the server is asked to confirm. */
interface Offer {
  data: Buffer;
  digest: string;
  /** The stamp that the disk cache has it under. */
  stamp?: string;
}

function notLonger(data: Buffer, length: number): Buffer {
  if (data.length > length) throw new ProtocolError('a read returned more than was asked');
  return data;
}

const rangeOfBlock = (block: Buffer, offset: number, length: number): Buffer =>
  block.subarray(offset % BLOCK_BYTES).subarray(0, length);

export class Ranges {
  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly stored: StoredData | undefined,
  ) {}

  /** How much to `fetch` at once. Where blocks are kept, a range ends with its block, and an `inOrder` one no sooner. */
  lengthFrom(node: Node, offset: number, wanted: number, inOrder: boolean): number {
    if (!this.stored && !this.cache.writtenBlocks.find(node, Math.floor(offset / BLOCK_BYTES))) return wanted;
    const restOfBlock = BLOCK_BYTES - (offset % BLOCK_BYTES);
    return inOrder ? restOfBlock : Math.min(wanted, restOfBlock);
  }

  /** The data is shorter than `length` only at the end of the file. */
  fetch(file: OpenFile, offset: number, length: number): Promise<Buffer> {
    const { stored } = this;
    const index = Math.floor(offset / BLOCK_BYTES);
    const written = this.remote.has(Feature.digests) && this.cache.writtenBlocks.find(file.node, index);
    const end = Math.min(offset + length, file.node.attr.size);
    if (
      written &&
      this.cache.trust.areBlocksCurrent(file.node) &&
      index * BLOCK_BYTES + written.length >= end
    )
      return Promise.resolve(Buffer.from(rangeOfBlock(written, offset, length)));
    if (written && !this.cache.trust.isOffline) {
      // A copy, since later writes change the block in place.
      const data = Buffer.from(written);
      return this.confirm(file, offset, length, { data, digest: digestOf(data) });
    }
    if (stored?.has(file.node, index)) return this.load(stored, file, offset, length);
    return this.download(file, offset, length);
  }

  private download(file: OpenFile, offset: number, length: number): Promise<Buffer> {
    const { stored } = this;
    const stamp = offset % BLOCK_BYTES === 0 && length === BLOCK_BYTES && stored?.stampFor(file.node);
    if (stored) stored.counts.misses++;
    return this.remote.callOnFile(
      file,
      'read',
      (handle) => ({ handle, offset, length }),
      ({ data }) => {
        if (stamp) stored?.keep(file.node, offset / BLOCK_BYTES, notLonger(data, length), stamp);
        return notLonger(data, length);
      },
      { independent: true },
    );
  }

  private async load(stored: StoredData, file: OpenFile, offset: number, length: number): Promise<Buffer> {
    const block = await stored.load(file.node, Math.floor(offset / BLOCK_BYTES));
    if (!block) return this.download(file, offset, length);
    if (!block.isCurrent) return this.confirm(file, offset, length, block);
    stored.counts.hits++;
    return rangeOfBlock(block.data, offset, length);
  }

  private confirm(file: OpenFile, offset: number, length: number, offer: Offer): Promise<Buffer> {
    const { stored } = this;
    const { node } = file;
    const index = Math.floor(offset / BLOCK_BYTES);
    const stamp = stored?.stampFor(node) ?? '';
    return this.remote.callOnFile(
      file,
      'reread',
      (handle) => ({ handle, offset: index * BLOCK_BYTES, length: BLOCK_BYTES, unless: offer.digest }),
      (reply) => {
        const data = reply.same ? offer.data : notLonger(reply.data, BLOCK_BYTES);
        if (!reply.same) this.cache.writtenBlocks.discard(node, index);
        if (stored) stored.counts[reply.same ? 'hits' : 'misses']++;
        if (!reply.same || stamp !== offer.stamp) stored?.keep(node, index, data, stamp);
        return rangeOfBlock(data, offset, length);
      },
      { independent: true },
    );
  }
}
