// Gives each block of a server's files its key in the disk cache.
import { digestOf } from '../../protocol/digest';
import type { Identity } from '../../protocol/identity';
import { WHOLE_FILE, blockOfWholeFile, mayBeInWholeFile } from '../compat/whole-files';
import type { HitCount } from '../types';
import type { StoredBlock } from './record';

/** A key is 32 hexadecimal digits. Nothing here throws or rejects. */
export interface BlocksByKey {
  has(key: string): boolean;
  load(key: string): Promise<StoredBlock | undefined>;
  /** The data without any check, for a caller that has its own. With `isLastUse`, it is the next to be evicted. */
  peek(key: string, isLastUse: boolean): Promise<Buffer | undefined>;
  /** Gives the block another key, by which only `peek` finds it. */
  move(key: string, to: string): Promise<void>;
  /** Leaves that much of the limit to the pins. */
  reserve?(bytes: number): void;
  /** The data is copied before this returns. */
  store(key: string, block: Omit<StoredBlock, 'digest'>): void;
}

/** The pins keep their own files' data, which is never evicted. */
export interface PinnedData {
  keeps(file: Identity): boolean;
  has(file: Identity, index: number): boolean;
  load(file: Identity, index: number): StoredBlock | undefined;
}

export type { StoredBlock };

/** A large file whose blocks were stored. */
export interface CachedFile extends Identity {
  size: number;
}

/** `hadPath`: it was found by the path, and so has probably been replaced. */
export type Recalled = CachedFile & { hadPath: boolean };

/** A note is stored like a block, with this as its stamp and `INO GENERATION SIZE` as its data. */
const NOTE_VERSION = 'netfs-note-1';

function fileOfNote(note: StoredBlock | undefined, hadPath: boolean): Recalled | undefined {
  const text = note?.stamp === NOTE_VERSION ? note.data.toString('latin1') : '';
  const [, ino, generation, size] = /^(\d{1,20}) (\d{1,10}) (\d{1,16})$/.exec(text) ?? [];
  return ino ? { ino: BigInt(ino), generation: Number(generation), size: Number(size), hadPath } : undefined;
}

export class ServerBlocks {
  pinned: PinnedData | undefined;
  readonly counts: HitCount = { hits: 0, misses: 0 };

  constructor(
    private readonly blocks: BlocksByKey,
    /** Tells this server's files from another's. */
    private readonly server: () => string,
  ) {}

  has(file: Identity, index: number): boolean {
    const { blocks, pinned } = this;
    if (pinned?.keeps(file)) return pinned.has(file, index);
    return (
      blocks.has(this.keyOf(file, index)) ||
      (mayBeInWholeFile(index) && blocks.has(this.keyOf(file, WHOLE_FILE)))
    );
  }

  async load(file: Identity, index: number): Promise<StoredBlock | undefined> {
    if (this.pinned?.keeps(file)) return this.pinned.load(file, index);
    const block = await this.blocks.load(this.keyOf(file, index));
    if (block || !mayBeInWholeFile(index)) return block;
    const whole = await this.blocks.load(this.keyOf(file, WHOLE_FILE));
    return whole && blockOfWholeFile(whole, index);
  }

  store(file: Identity, index: number, data: Buffer, stamp: string): void {
    if (!this.pinned?.keeps(file)) this.blocks.store(this.keyOf(file, index), { data, stamp });
  }

  // For rebuilding a file from its earlier versions, which checks all that it takes.

  isPinned(file: Identity): boolean {
    return this.pinned?.keeps(file) === true;
  }

  /** Never rejects. */
  async peek(file: Identity, index: number, isLastUse: boolean): Promise<Buffer | undefined> {
    try {
      if (this.isPinned(file)) return this.pinned?.load(file, index)?.data;
    } catch {
      return undefined;
    }
    return this.blocks.peek(this.keyOf(file, index), isLastUse);
  }

  /** Frees the block's key for new data, and leaves the old to `peekAside`. */
  setAside(file: Identity, index: number): Promise<void> {
    return this.blocks.move(this.keyOf(file, index), this.keyOf(file, `aside ${index}`));
  }

  peekAside(file: Identity, index: number): Promise<Buffer | undefined> {
    return this.blocks.peek(this.keyOf(file, `aside ${index}`), true);
  }

  /** Lets `recall` find the file by its path, or by that mark from its first block. */
  note({ ino, generation, size }: CachedFile, path: string, mark: number | undefined): void {
    const note = { data: Buffer.from(`${ino} ${generation} ${size}`), stamp: NOTE_VERSION };
    this.blocks.store(this.keyFor(`path ${path}`), note);
    if (mark !== undefined) this.blocks.store(this.keyFor(`mark ${mark}`), note);
  }

  /** One for each note that there is. */
  recall(path: string | undefined, marks: number[]): Promise<Recalled | undefined>[] {
    const load = (subject: string, hadPath: boolean): Promise<Recalled | undefined>[] => {
      const key = this.keyFor(subject);
      return this.blocks.has(key) ? [this.blocks.load(key).then((note) => fileOfNote(note, hadPath))] : [];
    };
    const byPath = path === undefined ? [] : load(`path ${path}`, true);
    return [...byPath, ...marks.flatMap((mark) => load(`mark ${mark}`, false))];
  }

  private keyOf({ ino, generation }: Identity, part: number | string): string {
    return this.keyFor(`${ino} ${generation} ${part}`);
  }

  private keyFor(subject: string): string {
    const digest = digestOf(Buffer.from(`${this.server()} ${subject}`));
    return Buffer.from(digest, 'latin1').toString('hex', 0, 16);
  }
}
