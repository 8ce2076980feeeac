// This folder owns `cacheDir`: blocks of file data on the local disk, each in a file with a checksum. It
// knows nothing of their worth. reads/stored-data.ts checks each against the server before it is used.
//
// The trade-off: nothing is synced or locked. A block that is damaged or missing is only a miss, so the
// directory can be deleted or shared at any time, and what does not fit or keep up is not stored.
import { join } from 'node:path';
import { hasCode } from '../../platform/libc';
import type { Log } from '../../platform/log';
import type { DiskCacheStatus } from '../types';
import { BlockIndex, kibFor, weightOf } from './block-index';
import { PrivateDirectory } from './private-directory';
import { type Block, type StoredBlock, decodeRecord, encodeRecord } from './record';

export type { Block, StoredBlock };

const SUBDIRECTORY = 'blocks-1';
const MAX_UNWRITTEN_BYTES = 16 * 1024 * 1024;
/** The rest of libuv's pool stays free for the kernel's drops, which must never wait for this disk. */
const MAX_READERS = 3;
/** Other mounts may share the directory, so it is listed again each time this share of it has been written. */
const RECOUNT_SHARE = 1 / 16;
/** After a failure, this many blocks are passed over before the next try. */
const SKIPPED_AFTER_FAILURE = 64;

/** A key is 32 hexadecimal digits. Nothing here throws or rejects. */
export interface BlockStore {
  has(key: string): boolean;
  load(key: string): Promise<StoredBlock | undefined>;
  /** The data is copied before this returns. */
  store(key: string, block: Block): void;
}

export class DiskCache implements BlockStore {
  private directory: PrivateDirectory | undefined;
  private readonly index = new BlockIndex();
  private readonly unwritten = new Map<string, Buffer>();
  private unwrittenBytes = 0;
  private writing: Promise<void> | undefined;
  private writtenSinceCount = 0;
  private toSkip = 0;
  private problem: string | null = null;
  private lastLogged: string | undefined;
  private readers = 0;
  private readonly waitingReaders: (() => void)[] = [];
  /** The blocks of earlier mounts that this one has not used, until they have been put in order. */
  private unordered = new Set<string>();

  constructor(
    private readonly path: string,
    private readonly limit: number,
    private readonly log: Log,
  ) {}

  get status(): Omit<DiskCacheStatus, 'hits' | 'misses'> {
    return { directory: this.path, bytes: this.index.bytes, limit: this.limit, problem: this.problem };
  }

  /** Finds what earlier mounts have left. */
  async open(): Promise<void> {
    try {
      const directory = await this.recount();
      this.unordered = new Set(this.index.keys);
      if (this.index.bytes > this.limit) this.startWriting(() => this.shrinkTo(directory, this.limit));
    } catch (error) {
      this.onFailure(error);
    }
  }

  /** Resolves once all that was stored so far has been written. */
  async flush(): Promise<void> {
    await this.writing;
  }

  has(key: string): boolean {
    return this.unwritten.has(key) || this.index.kibOf(key) !== undefined;
  }

  async load(key: string): Promise<StoredBlock | undefined> {
    const record = this.unwritten.get(key) ?? (await this.read(key));
    const block = record && decodeRecord(key, record);
    if (!block) this.index.delete(key);
    return block;
  }

  store(key: string, block: Block): void {
    if (this.unwrittenBytes > MAX_UNWRITTEN_BYTES || this.toSkip-- > 0) return;
    const record = encodeRecord(key, block);
    this.unwrittenBytes += record.length - (this.unwritten.get(key)?.length ?? 0);
    this.unwritten.set(key, record);
    if (!this.writing) this.startWriting();
  }

  private async read(key: string): Promise<Buffer | undefined> {
    const kib = this.index.kibOf(key);
    if (kib === undefined) return undefined;
    this.index.set(key, kib);
    this.unordered.delete(key);
    if (this.readers < MAX_READERS) this.readers++;
    else await new Promise<void>((resolve) => this.waitingReaders.push(resolve));
    const record = await this.directory?.read(`${key}-${kib}`, kib * 1024).catch(() => undefined);
    const next = this.waitingReaders.shift();
    if (next) next();
    else this.readers--;
    return record;
  }

  private startWriting(first?: () => Promise<void>): void {
    const writeAll = async (): Promise<void> => {
      await first?.();
      // A Map's loop also visits what is added meanwhile.
      for (const [key, record] of this.unwritten) {
        await this.write(key, record).catch((error: unknown) => this.onFailure(error));
        const latest = this.unwritten.get(key);
        this.unwritten.delete(key);
        if (latest && latest !== record) this.unwritten.set(key, latest);
        else this.unwrittenBytes -= record.length;
      }
      this.writing = undefined;
    };
    this.writing = writeAll();
  }

  private async write(key: string, record: Buffer): Promise<void> {
    const kib = kibFor(record.length);
    const isCountOld = this.writtenSinceCount > this.limit * RECOUNT_SHARE;
    let directory = this.directory && !isCountOld ? this.directory : await this.recount();
    await this.remove(directory, key);
    await this.shrinkTo(directory, this.limit - weightOf(kib));
    try {
      await directory.write(`${key}-${kib}`, record).catch(async (error: unknown) => {
        if (!hasCode(error, 'ENOENT')) throw error;
        // Somebody has deleted the directory.
        directory = await this.recount();
        await directory.write(`${key}-${kib}`, record);
      });
    } catch (error) {
      await directory.remove(`${key}-${kib}`);
      // Other programs need the room more.
      if (hasCode(error, 'ENOSPC', 'EDQUOT')) await this.shrinkTo(directory, this.index.bytes / 2);
      throw error;
    }
    this.index.set(key, kib);
    this.writtenSinceCount += kib * 1024;
    this.problem = null;
  }

  /** Opens the directory anew, and learns what it holds. */
  private async recount(): Promise<PrivateDirectory> {
    const directory = await PrivateDirectory.open(join(this.path, SUBDIRECTORY));
    const earlier = this.directory;
    this.directory = directory;
    this.writtenSinceCount = 0;
    // A read that is still to use its number finds no file, or one that fails the checksum.
    await earlier?.close();
    for (const name of this.index.reconcile(await directory.names())) await directory.remove(name);
    return directory;
  }

  private async shrinkTo(directory: PrivateDirectory, bytes: number): Promise<void> {
    if (this.index.bytes > bytes && this.unordered.size > 0) await this.orderByLastUse(directory);
    for (let key = this.index.oldest; key && this.index.bytes > bytes; key = this.index.oldest)
      await this.remove(directory, key);
  }

  private async orderByLastUse(directory: PrivateDirectory): Promise<void> {
    const times = new Map<string, number>();
    for (const key of this.unordered)
      times.set(key, await directory.lastUseOf(this.index.nameOf(key) ?? key).catch(() => 0));
    const timeOf = (key: string): number => times.get(key) ?? 0;
    this.index.makeOldest([...this.unordered].sort((a, b) => timeOf(a) - timeOf(b)));
    this.unordered.clear();
  }

  private async remove(directory: PrivateDirectory, key: string): Promise<void> {
    const name = this.index.nameOf(key);
    this.index.delete(key);
    this.unordered.delete(key);
    if (name) await directory.remove(name);
  }

  private onFailure(error: unknown): void {
    const cause = (error as NodeJS.ErrnoException).code ?? (error as Error).message;
    const problem = `cannot store data in ${this.path} (${cause}): make room there, or set cacheDir to a directory of your own`;
    if (this.lastLogged !== problem) this.log.warn(problem);
    this.problem = this.lastLogged = problem;
    this.toSkip = SKIPPED_AFTER_FAILURE;
  }
}
