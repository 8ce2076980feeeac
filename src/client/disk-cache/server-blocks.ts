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

  private keyOf({ ino, generation }: Identity, part: number | string): string {
    const digest = digestOf(Buffer.from(`${this.server()} ${ino} ${generation} ${part}`));
    return Buffer.from(digest, 'latin1').toString('hex', 0, 16);
  }
}
