// How much the pins may take of `diskCacheSize` and of the disk.
import { sizeText } from '../../platform/size-text';
import {
  type PinStore,
  State,
  type StoreFailure,
  type StoredFile,
  type Totals,
  latestOf,
} from '../pin-store/pin-store';
import type { Layout } from './layout';

/** Stays free in `cacheDir`, for the database's own needs and for other programs. */
const RESERVE_BYTES = 8 * 1024 * 1024;

export interface Places {
  stateDir: string;
  /** Undefined if it is not set, or cannot be used. */
  cacheDir: string | undefined;
  limitBytes: number;
}

export class Room {
  /** The pins that may not fetch data yet, because it is not known whether they fit. */
  readonly onTrial = new Set<number>();

  constructor(
    private readonly store: PinStore,
    private readonly layout: Layout,
    private readonly places: Places,
  ) {}

  get heldBytes(): number {
    return this.total('bytes') - this.total('lackingBytes');
  }

  /** Why the pins cannot all be complete, with the cure. */
  get problem(): string | null {
    const { cacheDir, limitBytes } = this.places;
    const [needed, lacking] = [this.total('bytes'), this.total('lackingBytes')];
    if (cacheDir === undefined)
      return 'pins need cacheDir: set it to a directory of your own on a local disk, and mount again';
    if (lacking === 0) return null;
    if (needed > limitBytes)
      return `the pins need ${sizeText(needed)}, and diskCacheSize is ${sizeText(limitBytes)}: raise diskCacheSize and mount again, or pin less`;
    if (lacking <= this.freeBytes) return null;
    return `the pins need ${sizeText(lacking)} more, and the disk of ${cacheDir} has ${sizeText(this.freeBytes)} to spare: make room there, or pin less`;
  }

  /** Whether to fetch the file. A new version of one that the store has takes the old one's place. */
  admits(file: StoredFile): boolean {
    const { size } = latestOf(file).attr;
    return (
      !this.onTrial.has(file.pin) &&
      size <= this.freeBytes &&
      this.hasRoomFor(size - (file.state & State.lacking ? 0 : file.mine.attr.size))
    );
  }

  hasRoomFor(bytes: number): boolean {
    const { cacheDir, limitBytes } = this.places;
    return (
      cacheDir !== undefined &&
      bytes <= this.freeBytes &&
      (bytes <= 0 || this.heldBytes + bytes <= limitBytes)
    );
  }

  describe({ code, reason }: StoreFailure): string {
    const { stateDir, cacheDir } = this.places;
    const where = cacheDir === undefined ? stateDir : `${stateDir} or ${cacheDir}`;
    return `cannot store the pins in ${where} (${reason}): ${code === 'ENOSPC' ? 'make room there' : 'check that disk. cacheDir may be removed at any time'}`;
  }

  private get freeBytes(): number {
    return Math.max(this.store.databases.cache.freeBytes - RESERVE_BYTES, 0);
  }

  private total(of: keyof Totals): number {
    let sum = 0;
    for (const { id } of this.layout.pins) sum += this.store.files.totalsOf(id)[of];
    return sum;
  }
}
