// A sketch stands for data that the other end may have already, anywhere in any of its files. It is a list of parts,
// each with a digest. src/delta makes sketches, and finds their parts.
import type { Batch } from './changes';
import { type Value, bytes, count, list, oneOf, struct, u16, u32 } from './codec';
import { LIMITS } from './limits';
import { target } from './structs';

const part = struct({
  /** In the file that the data belongs to. */
  offset: count,
  length: u16,
  /** SHA-256. Nothing else decides whether data is the same. */
  digest: bytes,
  /** A hint for finding the part: the name of its first landmark, and how far in that is. Both are 0 if it has none. */
  mark: u32,
  markAt: u16,
});
export type Part = Value<typeof part>;

export const sketch = list(part);

export const bytesOf = (parts: Pick<Part, 'length'>[]): number =>
  parts.reduce((sum, { length }) => sum + length, 0);

export const isWithinLimits = (parts: Part[]): boolean =>
  parts.length <= LIMITS.partsPerSketch &&
  bytesOf(parts) <= LIMITS.dataBytes &&
  parts.every(({ length }) => length > 0 && length <= LIMITS.partBytes);

/** A sketch of what a client is writing, and what tells the server where to look. */
export const upload = struct({
  /** The same for all sketches of one pass over one file. */
  serial: u32,
  path: bytes,
  /** Files that the data may have come from. */
  suggestions: list(target),
  parts: sketch,
});
export type Upload = Value<typeof upload>;

/** Gives the writes of a `sketchedChange` the data that they came without, which `data` has end to end. */
export function fillOmissions({ entries, omitted }: Batch & { omitted: number[] }, data: Buffer): void {
  let end = 0;
  for (const [at, { change }] of entries.entries()) {
    const length = omitted[at];
    if (length && change.kind === 'write') change.data = data.subarray(end, (end += length));
  }
}

/** Whether the server wants more sketches of this upload. It wants none at all, nor probes, for `pauseMs`. */
export const verdict = struct({ outlook: oneOf('good', 'poor', 'hopeless'), pauseMs: u16 });
export type Verdict = Value<typeof verdict>;
