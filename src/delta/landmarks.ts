// A landmark is a place where the rolling hash of the 64 bytes before it has a certain form. It depends on nothing but
// those bytes, so both ends find the same landmarks in the same data, however far that has been shifted.
import { Hasher } from 'gearhash-jit';

/** Thirteen bits, for one landmark in 8 KiB on average. */
const MASK = 0xfff8_0000_0000_0000n;
const WINDOW_BYTES = 64;
/** The library copies all that it is given, wherever it stops. */
const SLICE_BYTES = 8 * 1024;
const MARK_AT = 2;

export interface Landmark {
  /** Other bits of the hash, which tell landmarks apart. */
  mark: number;
  at: number;
}

let hasher: Hasher | null | undefined;

/** Null where WebAssembly cannot run, as under a limit on address space. Only data that has not moved is found then. */
function loadHasher(): Hasher | null {
  try {
    return new Hasher(MASK);
  } catch {
    return null;
  }
}

/** The first ones. There is a limit because data that repeats itself can have one at every byte. */
export function landmarksIn(data: Buffer, most: number): Landmark[] {
  const found: Landmark[] = [];
  if (hasher === undefined) hasher = loadHasher();
  if (!hasher) return found;
  hasher.resetHash();
  const hash = new DataView(hasher.hash.buffer);
  for (let at = 0; at < data.length && found.length < most;) {
    const length = hasher.nextMatch(data.subarray(at, at + SLICE_BYTES));
    at += length < 0 ? SLICE_BYTES : length;
    if (length > 0 && at >= WINDOW_BYTES) found.push({ mark: hash.getUint32(MARK_AT, true), at });
  }
  return found;
}

export const LANDMARKS_PER_BLOCK = 64;

const SOURCE_BYTES_PER_SLOT = 2048;
const LEAST_SLOTS = 1024;
/** 6 MiB. Larger files get fewer of their landmarks in, so it takes a few more parts to find one. */
const MOST_SLOTS = 2 ** 19;

/** Where landmarks were seen. It is only a hint, so it forgets some in order to keep its size. */
export class LandmarkIndex {
  private readonly marks: Uint32Array;
  private readonly places: Float64Array;

  constructor(sourceBytes: number) {
    const slots = Math.min(Math.max(Math.ceil(sourceBytes / SOURCE_BYTES_PER_SLOT), LEAST_SLOTS), MOST_SLOTS);
    this.marks = new Uint32Array(slots);
    this.places = new Float64Array(slots);
  }

  /** `place` is not 0. The lower mark keeps a slot, so that what survives is spread evenly over the file. */
  set(mark: number, place: number): void {
    const slot = mark % this.marks.length;
    if (this.places[slot] && mark > (this.marks[slot] ?? 0)) return;
    this.marks[slot] = mark;
    this.places[slot] = place;
  }

  get(mark: number): number | undefined {
    const slot = mark % this.marks.length;
    return (this.marks[slot] === mark && this.places[slot]) || undefined;
  }
}
