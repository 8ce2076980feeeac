// A journal of the format netfs-journal-1 has steps where later ones have changes. All its other records are the same.
import type { Change, Occupant } from '../../protocol/changes';
import { type Codec, count, struct } from '../../protocol/codec';
import { changeOfStep, step } from '../../protocol/steps';

export const FIRST_LINE_1 = 'netfs-journal-1\n';

interface ChangeFields {
  number: number;
  file: number;
  parent: Occupant | undefined;
  change: Change;
}

/** The step's own `data` is empty, and follows as the record's. */
const stepFields = struct({ number: count, file: count, step });

export const stepAsChange: Pick<Codec<ChangeFields>, 'read'> = {
  read(reader) {
    const { number, file, step: stored } = stepFields.read(reader);
    const data = stored.kind === 'symlink' ? reader.buffer.subarray(reader.offset) : stored.data;
    const change = changeOfStep({ ...stored, data });
    if (!change) throw new Error('a step lacks a field');
    return { number, file, parent: 'file' in change ? stored.at.dir : undefined, change };
  },
};
