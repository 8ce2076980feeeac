// Answers reads: from a small file's cached content, or else through read-ahead.
import { giveBack } from '../../protocol/buffer-pool';
import { ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { AttrFlag, OpenFlag, isRegular } from '../../protocol/structs';
import type { Node } from '../cache/node';
import type { Tree } from '../cache/tree';
import { type Remote, isStale } from '../remote';
import type { OpenFile } from './open-file';
import { type Downloads, ReadAhead } from './read-ahead';

/** Up to this size a file comes whole with its open, and is cached. */
export const SMALL_FILE_BYTES = LIMITS.readBytes;
const FIRST_PART_BYTES = 128 * 1024;

export const isSmallFile = ({ attr }: Node): boolean =>
  isRegular(attr.mode) && attr.size <= SMALL_FILE_BYTES && (attr.flags & AttrFlag.read) !== 0;

export class Reader {
  readonly fetching = new Map<Node, Promise<void>>();
  private readonly streams = new Map<OpenFile, ReadAhead>();

  constructor(
    private readonly tree: Tree,
    private readonly remote: Remote,
    readonly downloads: Downloads,
  ) {}

  /** How much to ask for along with an open. */
  wantedAtOpen(node: Node): number {
    if (node.content) return 0;
    if (isSmallFile(node)) return SMALL_FILE_BYTES;
    return node.kernelPages === 'valid' ? 0 : FIRST_PART_BYTES;
  }

  /** `epoch` is the node's when the request was made: data that a change overtook is not kept. */
  absorbOpen(node: Node, { attr, data }: Reply<'open'>, epoch: number, file?: OpenFile): void {
    if (data.length > SMALL_FILE_BYTES) throw new ProtocolError('an open returned more than was asked');
    const current = node.dataEpoch === epoch;
    this.tree.refresh(node, attr, 0, 'server');
    const usable = current && !file?.writable;
    const whole = data.length === attr.size;
    if (usable && whole) this.tree.inodes.keepContent(node, data);
    if (usable && !whole && file && data.length > 0) this.streamOf(file).seed(data);
    else giveBack(data);
  }

  /** Fetches a small file that no program has asked for yet. */
  fetchAhead(node: Node): Promise<void> {
    const epoch = node.dataEpoch;
    const fetched = this.remote
      .call(
        'open',
        (targetOf) => ({
          target: targetOf(node),
          handle: 0,
          flags: OpenFlag.read,
          readLength: SMALL_FILE_BYTES,
        }),
        (reply) => this.absorbOpen(node, reply, epoch),
      )
      .finally(() => this.fetching.delete(node));
    this.fetching.set(node, fetched);
    return fetched;
  }

  async read(file: OpenFile, offset: number, length: number, deliver: (data: Buffer) => void): Promise<void> {
    const { node, snapshot } = file;
    if (file.failure) throw file.failure;
    this.tree.inodes.noteKernelPages(node);
    const content = node.content ?? (snapshot?.epoch === node.dataEpoch ? snapshot.data : undefined);
    if (content) return deliver(content.subarray(offset, offset + length));
    try {
      await this.streamOf(file).read(offset, length, deliver);
    } catch (error) {
      // Removed before it got a handle: it keeps the content that it was opened with.
      if (!snapshot || file.handle !== 0 || !isStale(error)) throw error;
      snapshot.epoch = node.dataEpoch;
      deliver(snapshot.data.subarray(offset, offset + length));
    }
  }

  release(file: OpenFile): void {
    this.streams.get(file)?.close();
    this.streams.delete(file);
  }

  private streamOf(file: OpenFile): ReadAhead {
    const stream = this.streams.get(file) ?? new ReadAhead(file, this.downloads);
    this.streams.set(file, stream);
    return stream;
  }
}
