// This folder owns `cacheDir`: blocks of file data on the local disk, each in a file with a checksum. It
// does not know whether they are current: cache/block-store.ts decides how far each is trusted.
//
// The trade-off: nothing is synced or locked. A block that is damaged or missing is only a miss, so the
// directory can be deleted or shared at any time, and what does not fit or keep up is not stored.
// A power cut may empty a block or bring a removed one back, which the checksum and that check make harmless.
import { join } from 'node:path';
import { causeOf, hasCode, isFull } from '../../platform/libc';
import { Limiter } from '../../platform/limiter';
import type { Log } from '../../platform/log';
import { copyOf, giveBack, takeBuffer } from '../../protocol/buffer-pool';
import type { DiskCacheStatus } from '../types';
import { BlockIndex, isBlockName, kibFor, weightOf } from './block-index';
import { LAST_DAMAGED, PrivateDirectory, isDraftName } from './private-directory';
import { type Block, type StoredBlock, dataOfRecord, decodeRecord, encodeRecord } from './record';
import type { BlocksByKey } from './server-blocks';

export const BLOCKS_DIRECTORY = 'blocks-1';
const MAX_UNWRITTEN_BYTES = 16 * 1024 * 1024;
/** What a record takes in memory beside its bytes. For a tiny file, that is most of it. */
const RECORD_OVERHEAD_BYTES = 768;
/** The rest of libuv's pool stays free for the kernel's drops, which must never wait for this disk. */
const MAX_READERS = 8;
/** Few, so that storing does not slow a fast download. More while a `peek` waits for them. */
const MAX_WRITERS = { atLeisure: 3, awaited: 12 };
const MAX_MOVERS = 4;
const MAX_WAITS = 3;
/** Other mounts may share the directory, so it is listed again each time this share of it has been written. */
const RECOUNT_SHARE = 1 / 16;
/** After a failure, this many blocks are passed over before the next try. */
const SKIPPED_AFTER_FAILURE = 64;

/** Errors that do not mean that the block is damaged. */
const PASSING_ERRORS = ['ENOENT', 'ENOTDIR', 'EMFILE', 'ENFILE', 'ENOMEM'];

const memoryOf = (record: Buffer | undefined): number => (record ? record.length + RECORD_OVERHEAD_BYTES : 0);

export class DiskCache implements BlocksByKey {
  private directory: PrivateDirectory | undefined;
  private readonly index = new BlockIndex();
  private readonly unwritten = new Map<string, Buffer>();
  private unwrittenBytes = 0;
  private writing: Promise<void> | undefined;
  private batchWritten: Promise<void> | undefined;
  private isAwaited = false;
  private writtenSinceCount = 0;
  private toSkip = 0;
  private problem: string | null = null;
  private lastLogged: string | undefined;
  private readonly readers = new Limiter(MAX_READERS);
  private readonly movers = new Limiter(MAX_MOVERS);
  private damaged = 0;
  private reserved = 0;

  constructor(
    private readonly path: string,
    private readonly wholeLimit: number,
    private readonly log: Log,
  ) {}

  get status(): Omit<DiskCacheStatus, 'hits' | 'misses'> {
    return { directory: this.path, bytes: this.index.bytes, limit: this.wholeLimit, problem: this.problem };
  }

  /** Finds what earlier mounts have left. */
  async open(): Promise<void> {
    try {
      const directory = await this.recount();
      if (this.index.bytes > this.limit) this.startWriting(() => this.shrinkTo(directory, this.limit));
    } catch (error) {
      this.onFailure(error);
    }
  }

  /** Resolves once all that was stored so far has been written. */
  async flush(): Promise<void> {
    await this.writing;
  }

  reserve(bytes: number): void {
    const { directory } = this;
    this.reserved = bytes;
    if (directory && !this.writing && this.index.bytes > this.limit)
      this.startWriting(() => this.shrinkTo(directory, this.limit));
  }

  has(key: string): boolean {
    return this.unwritten.has(key) || this.index.kibOf(key) !== undefined;
  }

  async load(key: string): Promise<StoredBlock | undefined> {
    const unwritten = this.unwritten.get(key);
    if (unwritten) return decodeRecord(key, copyOf(unwritten));
    const kib = this.index.kibOf(key);
    if (kib === undefined) return undefined;
    this.index.set(key, kib);
    const block = await this.readers.run(() => this.read(key, kib));
    if (!block) this.index.delete(key);
    return block;
  }

  async peek(key: string, isLastUse: boolean): Promise<Buffer | undefined> {
    // What is rebuilt from these blocks is stored in turn. Had it to be left out, its next version would cross the link.
    for (let waits = 0; waits < MAX_WAITS && this.unwrittenBytes > MAX_UNWRITTEN_BYTES / 2; waits++) {
      this.isAwaited = true;
      await this.batchWritten;
    }
    const unwritten = this.unwritten.get(key);
    if (unwritten) return copyOf(dataOfRecord(unwritten));
    const kib = this.index.kibOf(key);
    if (kib === undefined) return undefined;
    const read = async () => this.directory?.read(`${key}-${kib}`, takeBuffer(kib * 1024));
    const record = await this.readers.run(read).catch(() => undefined);
    if (isLastUse) this.index.markSpent(key);
    return record && dataOfRecord(record);
  }

  async move(key: string, to: string): Promise<void> {
    const { directory, index } = this;
    const [kib, oldKib, isSpent] = [index.kibOf(key), index.kibOf(to), index.isSpent(key)];
    if (!directory || kib === undefined || this.unwritten.has(key)) return;
    index.delete(key);
    index.set(to, kib);
    if (isSpent) index.markSpent(to);
    await this.movers.run(async () => {
      await directory.rename(`${key}-${kib}`, `${to}-${kib}`).catch(() => index.delete(to));
      if (oldKib !== undefined && oldKib !== kib) await directory.remove(`${to}-${oldKib}`);
    });
  }

  store(key: string, block: Block): void {
    if (this.limit === 0 || this.unwrittenBytes > MAX_UNWRITTEN_BYTES || this.toSkip-- > 0) return;
    const record = encodeRecord(key, block);
    this.unwrittenBytes += memoryOf(record) - memoryOf(this.unwritten.get(key));
    this.unwritten.set(key, record);
    if (!this.writing) this.startWriting();
  }

  private get limit(): number {
    return Math.max(this.wholeLimit - this.reserved, 0);
  }

  private async read(key: string, kib: number): Promise<StoredBlock | undefined> {
    const name = `${key}-${kib}`;
    try {
      const record = await this.directory?.read(name, takeBuffer(kib * 1024));
      const block = record && decodeRecord(key, record);
      if (block) return block;
    } catch (error) {
      if (hasCode(error, ...PASSING_ERRORS)) return undefined;
    }
    await this.onDamaged(name);
    return undefined;
  }

  private startWriting(first?: () => Promise<void>): void {
    const writeAll = async (): Promise<void> => {
      await first?.();
      while (this.unwritten.size > 0) {
        const batch = new Map<string, Buffer>();
        const most = MAX_WRITERS[this.isAwaited ? 'awaited' : 'atLeisure'];
        this.isAwaited = false;
        for (const [key, record] of this.unwritten) if (batch.set(key, record).size === most) break;
        await (this.batchWritten = this.write(batch).catch((error: unknown) => this.onFailure(error)));
        for (const [key, record] of batch) {
          const latest = this.unwritten.get(key);
          this.unwritten.delete(key);
          if (latest && latest !== record) this.unwritten.set(key, latest);
          else this.unwrittenBytes -= memoryOf(record);
          giveBack(record);
        }
      }
      this.writing = undefined;
    };
    this.writing = writeAll();
  }

  private async write(batch: Map<string, Buffer>): Promise<void> {
    const isCountOld = this.writtenSinceCount > this.wholeLimit * RECOUNT_SHARE;
    let directory = this.directory && !isCountOld ? this.directory : await this.recount();
    try {
      await this.writeTo(directory, batch).catch(async (error: unknown) => {
        // Somebody has deleted the directory, or has put another inside it. A new count deals with both.
        if (!hasCode(error, 'ENOENT', 'EISDIR')) throw error;
        directory = await this.recount();
        await this.writeTo(directory, batch);
      });
    } catch (error) {
      // The disk is full, so give half of the cache back to other programs.
      if (isFull(error)) await this.shrinkTo(directory, this.index.bytes / 2);
      throw error;
    }
    this.problem = null;
  }

  private async writeTo(directory: PrivateDirectory, batch: Map<string, Buffer>): Promise<void> {
    await Promise.all([...batch.keys()].map((key) => this.remove(directory, key)));
    const weight = [...batch.values()].reduce((sum, { length }) => sum + weightOf(kibFor(length)), 0);
    await this.shrinkTo(directory, this.limit - weight);
    const writes = [...batch].map(async ([key, record]) => {
      const kib = kibFor(record.length);
      await directory.write(`${key}-${kib}`, record);
      this.index.set(key, kib);
      this.writtenSinceCount += kib * 1024;
    });
    // Every write must have ended before a failure is handled.
    await Promise.allSettled(writes);
    await Promise.all(writes);
    await this.shrinkTo(directory, this.limit);
  }

  /** Opens the directory anew, and learns what it holds. */
  private async recount(): Promise<PrivateDirectory> {
    const directory = await PrivateDirectory.open(join(this.path, BLOCKS_DIRECTORY));
    const earlier = this.directory;
    this.directory = directory;
    this.writtenSinceCount = 0;
    // A read that still uses the old descriptor finds no file, or one that fails the checksum.
    await earlier?.close();
    this.index.startCount();
    for await (const entry of await directory.entries()) {
      const { name } = entry;
      if (isDraftName(name)) await directory.remove(name);
      if (!isBlockName(name)) continue;
      if (!entry.isFile()) await this.onDamaged(name);
      else if (!this.index.count(name)) await directory.remove(name);
    }
    this.index.endCount();
    return directory;
  }

  private async shrinkTo(directory: PrivateDirectory, bytes: number): Promise<void> {
    if (this.index.bytes > bytes) await this.index.order((name) => directory.lastUseOf(name).catch(() => 0));
    while (this.index.bytes > bytes) {
      const key = this.index.oldest;
      if (key === undefined) return;
      await this.remove(directory, key);
    }
  }

  private async remove(directory: PrivateDirectory, key: string): Promise<void> {
    const kib = this.index.kibOf(key);
    this.index.delete(key);
    if (kib !== undefined) await directory.remove(`${key}-${kib}`);
  }

  private async onDamaged(name: string): Promise<void> {
    const count = ++this.damaged;
    // Log only at powers of ten, since a power cut can damage thousands of blocks.
    if (Number.isInteger(Math.log10(count)))
      this.log.warn(
        `the disk cache in ${this.path} has damaged blocks (${count} so far, the latest ${name}), whose data is fetched again. The last such file is kept as ${BLOCKS_DIRECTORY}/${LAST_DAMAGED}. Unless this machine has lost power, check its disk`,
      );
    await this.directory?.setAside(name);
  }

  private onFailure(error: unknown): void {
    const cause = causeOf(error);
    const cure = isFull(error)
      ? 'make room there'
      : `see that it and its ${BLOCKS_DIRECTORY} are directories that you can write to`;
    const problem = `cannot store data in ${this.path} (${cause}): ${cure}, or set cacheDir to a directory of your own`;
    if (this.lastLogged !== problem) this.log.warn(problem);
    this.problem = this.lastLogged = problem;
    this.toSkip = SKIPPED_AFTER_FAILURE;
  }
}
