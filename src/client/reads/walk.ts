// Notices that a program is walking the tree, and how much fetching ahead it has earned. Credit is
// a multiple of what was used, so a lone `ls` or `cat` earns nothing and a wrong guess costs little.
import type { Clock } from '../../platform/clock';
import type { Node } from '../cache/cache';

const PAUSE_MS = 1000;
const STEPS_TO_START = 3;
const LISTINGS_PER_STEP = 8;
const MAX_LISTINGS = 512;
const BYTES_PER_BYTE = 8;
const MAX_BYTES = 16 * 1024 * 1024;
/** What a file counts for beyond its size. */
export const FILE_COST_BYTES = 4096;

/** The lowest directory that holds both, or else `dir`. */
function commonTop(top: Node, dir: Node): Node {
  if (top.contains(dir)) return top;
  const aboveDir = new Set<Node>();
  for (let above: Node | undefined = dir; above; above = above.parent) aboveDir.add(above);
  let common = top.parent;
  while (common && !aboveDir.has(common)) common = common.parent;
  return common ?? dir;
}

export class Walk {
  listingCredit = 0;
  byteCredit = 0;
  /** The directory that holds all that was visited. Nothing outside it is fetched. */
  top: Node | undefined;
  /** Where the program is. */
  directory: Node | undefined;
  private readonly directories = new Set<Node>();
  /** A subdirectory was read right after its parent. */
  private descended = false;
  private lastListed: Node | undefined;
  private files = 0;
  private lastFile: Node | undefined;
  private lastName = '';
  private ascendingNames = 0;
  private lastStepAt: number;

  constructor(private readonly clock: Clock) {
    this.lastStepAt = clock.now();
  }

  get isListing(): boolean {
    return this.descended || this.directories.size >= STEPS_TO_START;
  }

  get isReading(): boolean {
    return this.files >= STEPS_TO_START;
  }

  /** As after a shell's glob, and unlike `find`. */
  get goesByName(): boolean {
    return this.ascendingNames >= 2;
  }

  hasPaused(roundTripMs: number): boolean {
    return this.clock.now() - this.lastStepAt > PAUSE_MS + 4 * roundTripMs;
  }

  /** `listed`: the program read the directory, and did not only look names up in it. */
  visit(dir: Node, listed: boolean): void {
    this.step(dir);
    if (listed) {
      this.descended ||= this.lastListed !== undefined && this.lastListed === dir.parent;
      this.lastListed = dir;
    }
    if (this.directories.has(dir)) return;
    if (this.directories.size > MAX_LISTINGS)
      this.directories.delete(this.directories.values().next().value as Node);
    this.directories.add(dir);
    this.earnListings(LISTINGS_PER_STEP);
  }

  read(file: Node, dir: Node, name: string, bytes: number): void {
    this.step(dir);
    if (file === this.lastFile) return;
    if (this.lastFile?.parent === dir) {
      this.ascendingNames = name.toLowerCase() > this.lastName ? this.ascendingNames + 1 : 0;
    }
    this.files++;
    this.lastFile = file;
    this.lastName = name.toLowerCase();
    this.byteCredit = Math.min(this.byteCredit + BYTES_PER_BYTE * (bytes + FILE_COST_BYTES), MAX_BYTES);
    this.earnListings(1);
  }

  private earnListings(count: number): void {
    this.listingCredit = Math.min(this.listingCredit + count, MAX_LISTINGS);
  }

  private step(dir: Node): void {
    this.lastStepAt = this.clock.now();
    const previous = this.directory;
    this.directory = dir;
    // Most steps go one down or one up, which needs no look at the whole way from the root.
    if (!previous || !this.top) this.top = dir;
    else if (dir === previous.parent) this.top = this.top === previous ? dir : this.top;
    else if (dir !== previous && dir.parent !== previous) this.top = commonTop(this.top, dir);
  }
}
