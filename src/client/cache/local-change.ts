// The record of a change (protocol/changes.ts), as this client first makes it: in terms of its cache.
import { type Change, type ChangeKind, type InTermsOf, placesOf } from '../../protocol/changes';
import { OpenFlag } from '../../protocol/structs';
import { type Node, type Place, lastKnownAt } from './node';

/** A file, or a program's descriptor for it. */
export interface FileInUse {
  readonly node: Node;
}

/** What only this client needs to know of a change. */
interface Circumstances {
  /** The thread that makes the file, or that has opened it. */
  pid?: number;
  /** For a create: the program would also accept an existing file, whatever `flags` say. */
  mayShare?: boolean;
}

export type LocalChange = InTermsOf<FileInUse, Place, Exclude<Change, { kind: 'skip' | 'hold' }>> &
  Circumstances;
export type LocalChangeOf<Kind extends ChangeKind> = Extract<LocalChange, { kind: Kind }>;

export function sizeSetBy(change: LocalChange): number | undefined {
  if (change.kind === 'open') return change.flags & OpenFlag.truncate ? 0 : undefined;
  return change.kind === 'setattr' ? change.size : undefined;
}

/** The files that the change affects, as far as the cache knows them. */
export function nodesChangedBy(change: LocalChange): Node[] {
  if ('file' in change) return [change.file.node];
  return placesOf<Place>(change)
    .map(lastKnownAt)
    .filter((node) => node !== undefined);
}
