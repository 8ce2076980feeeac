// Turns the differences that were found into acts that would have led there.
import { hasSameIdentity, identityKey } from '../../protocol/identity';
import { isRegular } from '../../protocol/structs';
import { type Entry, type Node, isOwnName, isOwnVersion, lastKnownAt } from '../cache/cache';
import type { Replay } from './replay';
import type { Departures } from './departures';
import type { Difference, Seen } from './snapshot';

const WRITTEN = ['modified', 'closed'] as const;

function changesInPlace({ at, node: subject }: Difference, before: Seen, after: Seen): Replay[] {
  const about = { at, subject, isDirectory: after.isDirectory };
  const isWritten = before.size !== after.size || before.modifiedAt !== after.modifiedAt;
  if (!isWritten || !after.isFile) return [{ kind: 'attributes', ...about }];
  return WRITTEN.map((kind) => ({ kind, ...about }));
}

function creation({ at, node: subject }: Difference, { isDirectory, isFile }: Seen): Replay[] {
  return (['created', ...(isFile ? WRITTEN : [])] as const).map((kind) => ({
    kind,
    at,
    subject,
    isDirectory,
  }));
}

/** What the name is on the server is not known yet. Any event makes its watchers look. */
export function replaysForUndone(at: Entry): Replay[] {
  const { node: subject } = at;
  const about = { at, subject, isDirectory: subject?.directory !== undefined };
  if (!subject) return [{ kind: 'created', ...about }];
  return (isRegular(subject.attr.mode) ? WRITTEN : (['attributes'] as const)).map((kind) => ({
    kind,
    ...about,
  }));
}

export interface Knowledge {
  departures: Departures;
  isWatched: (node: Node) => boolean;
}

/** `differences` go from the top of the tree down. */
export function replaysFor(differences: Difference[], { departures, isWatched }: Knowledge): Replay[] {
  const [moves, removals, others]: [Replay[], Replay[], Replay[]] = [[], [], []];
  const newNames = new Map(
    differences.flatMap((each) => (each.after && !each.before ? [[identityKey(each.after), each]] : [])),
  );
  const moved = new Set<Difference>();
  const isSameFile = ({ before, after }: Difference): boolean =>
    Boolean(before && after && hasSameIdentity(before, after));

  for (const difference of differences) {
    const { at, before } = difference;
    if (!before || isSameFile(difference) || isOwnName(at)) continue;
    const { isDirectory } = before;
    const left = departures.take(at) ?? lastKnownAt(at);
    const subject = left && hasSameIdentity(left.attr, before) ? left : undefined;
    const arrival = newNames.get(identityKey(before));
    if (!arrival?.after || moved.has(arrival)) {
      // It may only have moved out of sight, with a program still inside.
      removals.push({
        kind: 'deleted',
        at,
        isDirectory,
        subject: subject && isWatched(subject) ? subject : undefined,
      });
      continue;
    }
    moved.add(arrival);
    moves.push({ kind: 'moved', at, to: arrival.at, isDirectory, subject, replaced: undefined });
    // The move itself has changed its status.
    moves.push(...changesInPlace(arrival, before, arrival.after).filter(({ kind }) => kind !== 'attributes'));
  }

  for (const difference of differences) {
    const { at, before, after, node } = difference;
    if (!after || !node || moved.has(difference)) continue;
    const isNew = !isSameFile(difference);
    if (isNew && !isOwnName(at)) others.push(...creation(difference, after));
    else if (!isOwnVersion(node))
      others.push(...changesInPlace(difference, before ?? { ...after, size: 0 }, after));
  }
  // What was in a directory goes before the directory does.
  return [...moves, ...removals.reverse(), ...others];
}
