// Turns a change into its form for the journal, which must make sense to another process. It names files by their
// paths, says what it expects to find there, and has the time that programs are shown.
import {
  type Change,
  type FileRef,
  type NewTime,
  type Occupant,
  type PlaceRef,
  VACANT,
  mapChange,
} from '../../../protocol/changes';
import type { Time } from '../../../protocol/codec';
import { OpenFlag } from '../../../protocol/structs';
import { type PredictableChange, type Node, type Place, lastKnownAt } from '../../cache/cache';
import type { Remote } from '../../remote/remote';

function expecting({ attr: { ino, generation, size, mtime } }: Node, after = 0): Occupant {
  return { after, ino, generation, size, mtime };
}

/** `fit` rounds a time as the server's disk will. */
export function withTime(change: PredictableChange, now: Time, fit: (time: Time) => Time): PredictableChange {
  if (change.kind !== 'setattr') return 'time' in change ? Object.assign({}, change, { time: now }) : change;
  const given = ({ set, time }: NewTime, isTouched = false): NewTime =>
    set === 'keep' && !isTouched ? { set, time } : { set: 'given', time: set === 'given' ? fit(time) : now };
  return { ...change, atime: given(change.atime), mtime: given(change.mtime, change.size !== undefined) };
}

export function recordOf(change: PredictableChange, remote: Remote): Change {
  const refOf = (node: Node, after: number | undefined, expects?: FileRef['expects']): FileRef => {
    const { ino, generation } = node.attr;
    return { handle: 0, path: remote.pathOf(node) ?? '', ino, generation, after: after ?? 0, expects };
  };
  const placeRefOf = (place: Place): PlaceRef => {
    const node = lastKnownAt(place);
    const expects = node ? expecting(node, node.pending?.own) : { ...VACANT };
    return { dir: refOf(place.parent, place.parent.pending?.making), name: place.name, expects };
  };
  const recorded = mapChange(
    change,
    ({ node }) => refOf(node, node.pending?.own, { size: node.attr.size, mtime: node.attr.mtime }),
    placeRefOf,
  );
  // These fields are redundant here: `expects` says whether a name must be free, and there is no default ACL.
  if (recorded.kind === 'create' || recorded.kind === 'mkdir') recorded.unmaskedMode = undefined;
  if (recorded.kind === 'create') recorded.flags = OpenFlag.write;
  if (recorded.kind === 'rename') recorded.flags = 0;
  return recorded;
}

/** The directory of the change's `file`, if the change has one. */
export function parentOf(change: PredictableChange): Occupant | undefined {
  const dir = 'file' in change ? change.file.node.parent : undefined;
  return dir && expecting(dir, dir.pending?.making);
}
