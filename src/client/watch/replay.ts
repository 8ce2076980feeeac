// One change for which watchers are to get an inotify event.
import type { Node, Place } from '../cache/cache';

interface Named {
  /** For the mount's root, the name is `.`. */
  at: Place;
  isDirectory: boolean;
  /** The affected file, if it is known. A watch may be on the file itself. */
  subject: Node | undefined;
}

interface Move extends Omit<Named, 'at'> {
  kind: 'moved';
  /** Either is undefined for a directory that the mount does not know. */
  at: Place | undefined;
  to: Place | undefined;
  replaced: Node | undefined;
}

export const IN_PLACE = ['modified', 'closed', 'attributes'] as const;

export type Replay = (Named & { kind: 'created' | 'deleted' | (typeof IN_PLACE)[number] }) | Move;

export const placesOf = (replay: Replay): Place[] =>
  replay.kind === 'moved' ? [replay.at, replay.to].filter((place) => place !== undefined) : [replay.at];

export const filesOf = (replay: Replay): Node[] =>
  [replay.subject, replay.kind === 'moved' ? replay.replaced : undefined].filter(
    (node) => node !== undefined,
  );

export const removesDirectory = (replay: Replay): boolean =>
  replay.isDirectory &&
  (replay.kind === 'deleted' || (replay.kind === 'moved' && replay.replaced !== undefined));
