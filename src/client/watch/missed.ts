// Turns the differences between a snapshot and a listing into replays of the changes that would explain them.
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

/** For a refused change. The name's real state is not known yet, but any event makes watchers look again. */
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
      // The file may only have moved elsewhere, with a program inside. Use its real node only for a watch on it.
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
    // A rename changes the ctime, which is no reason for an attribute event.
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
  // Removals are reversed, so that a directory's contents go before the directory.
  return [...moves, ...removals.reverse(), ...others];
}
