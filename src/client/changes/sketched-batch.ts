// Takes one file's data out of a batch, and puts a sketch in its place.
import { piecesOf, sketchOf } from '../../delta/sketching';
import { copyOf, giveBack } from '../../protocol/buffer-pool';
import type { Batch, BatchEntry, ChangeOf } from '../../protocol/changes';
import { ProtocolError } from '../../protocol/errors';
import type { Part } from '../../protocol/sketches';

const NO_DATA = Buffer.alloc(0);

/** Writes that follow each other without a gap. */
export interface Run {
  offset: number;
  length: number;
  /** Each with its place in the batch. */
  writes: [at: number, change: ChangeOf<'write'>][];
}

export const dataOf = ({ writes }: Run): Buffer[] => writes.map(([, { data }]) => data);

/** The batch's writes to the file that it writes last. */
export function runsOf({ entries }: Batch): Run[] {
  const last = entries.findLast(({ change }) => change.kind === 'write')?.change;
  const runs: Run[] = [];
  if (last?.kind !== 'write') return runs;
  for (const [at, { change }] of entries.entries()) {
    if (
      change.kind !== 'write' ||
      change.file.handle !== last.file.handle ||
      change.file.path !== last.file.path
    )
      continue;
    let run = runs.at(-1);
    if (!run || change.offset !== run.offset + run.length)
      runs.push((run = { offset: change.offset, length: 0, writes: [] }));
    run.writes.push([at, change]);
    run.length += change.data.length;
  }
  return runs;
}

export class SketchedBatch {
  readonly entries: BatchEntry[];
  /** For each change: how much data it has lost. */
  readonly omitted: number[];
  readonly parts: Part[] = [];
  /** A copy, since the server may ask for it after the changes have given theirs back. */
  private readonly data: Buffer;

  constructor({ entries }: Batch, runs: Run[]) {
    const writes = new Map(runs.flatMap((run) => run.writes));
    this.omitted = entries.map((_, at) => writes.get(at)?.data.length ?? 0);
    this.entries = entries.map((entry, at) => {
      const write = writes.get(at);
      return write ? { number: entry.number, change: { ...write, data: NO_DATA } } : entry;
    });
    this.data = copyOf(...runs.flatMap(dataOf));
    let end = 0;
    for (const { offset, length } of runs)
      this.parts.push(...sketchOf(this.data.subarray(end, (end += length)), offset));
  }

  /** The data of those parts, end to end. */
  supply(numbers: number[]): Buffer {
    const pieces = piecesOf(this.parts, this.data).filter(({ number }) => numbers.includes(number));
    if (pieces.length !== numbers.length) throw new ProtocolError('it asks for a part that was not sketched');
    return Buffer.concat(pieces.map(({ data }) => data));
  }

  release(): void {
    giveBack(this.data);
  }
}
