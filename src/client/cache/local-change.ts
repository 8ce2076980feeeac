// The record of a change (protocol/changes.ts), as this client first makes it: in terms of its cache.
import { type Change, type ChangeKind, type InTermsOf, filesOf, placesOf } from '../../protocol/changes';
import { type Node, type Place, lastKnownAt } from './node';

/** A file, or a program's descriptor for it. */
export interface FileInUse {
  readonly node: Node;
}

export type LocalChange = InTermsOf<FileInUse, Place, Exclude<Change, { kind: 'skip' | 'hold' }>>;
export type LocalChangeOf<Kind extends ChangeKind> = Extract<LocalChange, { kind: Kind }>;

/** The files that it changes, as far as they are known. */
export const nodesChangedBy = (change: LocalChange): Node[] => [
  ...filesOf<FileInUse>(change)
    .slice(0, 1)
    .map(({ node }) => node),
  ...placesOf<Place>(change).flatMap((place) => lastKnownAt(place) ?? []),
];
