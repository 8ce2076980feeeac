// One change that watchers are to hear of.
import type { Node, Place } from '../cache/cache';

interface Named {
  /** For the mount's root, the name is `.`. */
  at: Place;
  isDirectory: boolean;
  /** The file that it is about, if that is known. A watch may be on the file itself. */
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

export type Act = (Named & { kind: 'created' | 'deleted' | (typeof IN_PLACE)[number] }) | Move;

export const placesOf = (act: Act): Place[] =>
  act.kind === 'moved' ? [act.at, act.to].filter((place) => place !== undefined) : [act.at];

export const filesOf = (act: Act): Node[] =>
  [act.subject, act.kind === 'moved' ? act.replaced : undefined].filter((node) => node !== undefined);

export const removesDirectory = (act: Act): boolean =>
  act.isDirectory && (act.kind === 'deleted' || (act.kind === 'moved' && act.replaced !== undefined));
