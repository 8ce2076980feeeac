// Reads of one open file. The further a program reads in order, the further ahead is fetched.
// Data is dropped once handed over, since the kernel's page cache then has it.
import type { Clock, Timer } from '../../platform/clock';
import { copyOf, giveBack } from '../../protocol/buffer-pool';
import { LIMITS } from '../../protocol/limits';
import type { Cache } from '../cache/cache';
import type { OpenFile } from '../remote/open-file';
import type { HitCount } from '../types';
import type { BlockReader } from './block-reader';

const KiB = 1024;
const START_AFTER_BYTES = 96 * KiB;
const GROWTH = 8;
const CHUNK_STEP_BYTES = 128 * KiB;
const MAX_HELD_BYTES = 24 * 1024 * KiB;
const IDLE_MS = 5000;

/** What all the streams of a mount share. */
export interface Downloads {
  cache: Cache;
  blocks: BlockReader;
  clock: Clock;
  counts: HitCount;
  heldBytes: number;
}

interface Chunk {
  start: number;
  end: number;
  data: Promise<Buffer>;
  /** A reference count: one for the stream while it holds the chunk, and one for each read that needs it. */
  users: number;
}

function release(chunk: Chunk): void {
  if (--chunk.users === 0) chunk.data.then(giveBack, () => undefined);
}

export class ReadAhead {
  /** Adjacent, in order. */
  private chunks: Chunk[] = [];
  /** Where the chunks end, or the last read did. */
  private frontier = 0;
  private readInOrder = 0;
  /** The version of the file's data when the chunks were requested. Undefined once a chunk has failed. */
  private version: number | undefined;
  private idle: Timer | undefined;

  constructor(
    private readonly file: OpenFile,
    private readonly downloads: Downloads,
  ) {
    this.version = this.downloads.cache.trust.versionOfData(this.file.node);
  }

  /** The start of the file, which came with the open. */
  seed(data: Buffer): void {
    this.add(data.length, Promise.resolve(data));
  }

  /** The data is valid only during `deliver`. */
  async read(offset: number, length: number, deliver: (data: Buffer) => void): Promise<void> {
    const end = offset + length;
    const inOrder = offset >= (this.chunks[0]?.start ?? this.frontier) && offset <= this.frontier;
    this.readInOrder = inOrder ? this.readInOrder + length : 0;
    if (!inOrder || !this.isCurrent) this.restartAt(offset);
    this.downloads.counts[end > this.frontier ? 'misses' : 'hits']++;
    while (end > this.frontier) this.fetch(Math.min(end - this.frontier, LIMITS.readBytes));
    const needed = this.chunks.filter((chunk) => chunk.start < end && chunk.end > offset);
    for (const chunk of needed) chunk.users++;
    while (this.chunks[0] && this.chunks[0].end <= end) this.dropFirst();
    this.fetchAhead(end);

    const parts: Buffer[] = [];
    for (const chunk of needed) {
      const data = await chunk.data;
      parts.push(data.subarray(Math.max(offset - chunk.start, 0), end - chunk.start));
      if (chunk.start + data.length < chunk.end) break;
    }
    const data = parts.length === 1 ? (parts[0] as Buffer) : copyOf(...parts);
    deliver(data);
    if (parts.length !== 1) giveBack(data);
    needed.forEach(release);
  }

  close(): void {
    this.idle?.close();
    this.idle = undefined;
    this.restartAt(this.chunks[0]?.start ?? this.frontier);
  }

  private get isCurrent(): boolean {
    return this.downloads.cache.trust.isDataCurrent(this.file.node, this.version);
  }

  private fetchAhead(position: number): void {
    if (this.readInOrder < START_AFTER_BYTES) return;
    const { downloads } = this;
    const window = downloads.blocks.windowFor(this.file.node);
    const distance = Math.min(this.readInOrder * GROWTH, window.size * 1.5);
    const chunkBytes = Math.min(
      Math.ceil(distance / 8 / CHUNK_STEP_BYTES) * CHUNK_STEP_BYTES,
      LIMITS.readBytes,
    );
    // Up to a whole page, so that the kernel's last read is covered.
    const fileEnd = Math.ceil(this.file.node.attr.size / (64 * KiB)) * 64 * KiB;
    while (this.frontier < Math.min(position + distance, fileEnd)) {
      if (!window.hasRoom || downloads.heldBytes > MAX_HELD_BYTES) return;
      this.fetch(Math.min(chunkBytes, fileEnd - this.frontier));
    }
  }

  private fetch(wanted: number): void {
    const { blocks } = this.downloads;
    const offset = this.frontier;
    const isStreaming = this.readInOrder >= START_AFTER_BYTES;
    const length = blocks.lengthFrom(this.file.node, offset, wanted, offset === 0 || isStreaming);
    const transfer = blocks.fetch(this.file, offset, length, isStreaming);
    this.add(length, transfer);
    // A later read tries afresh, in place of finding this error.
    transfer.catch(() => (this.version = undefined));
  }

  private add(length: number, data: Promise<Buffer>): void {
    this.chunks.push({ start: this.frontier, end: this.frontier + length, data, users: 1 });
    this.frontier += length;
    this.downloads.heldBytes += length;
    this.idle = this.idle?.refresh() ?? this.downloads.clock.setTimeout(() => this.close(), IDLE_MS).unref();
  }

  private dropFirst(): void {
    const chunk = this.chunks.shift();
    if (!chunk) return;
    this.downloads.heldBytes -= chunk.end - chunk.start;
    release(chunk);
  }

  private restartAt(offset: number): void {
    while (this.chunks.length > 0) this.dropFirst();
    if (!this.isCurrent) this.readInOrder = 0;
    this.version = this.downloads.cache.trust.versionOfData(this.file.node);
    this.frontier = offset;
  }
}
