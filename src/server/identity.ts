// How the server tells files apart.

export interface Identity {
  ino: bigint;
  generation: number;
}

export const identityKey = ({ ino, generation }: Identity): string => `${ino}.${generation}`;

export const hasSameIdentity = (a: Identity, b: Identity): boolean =>
  a.ino === b.ino && a.generation === b.generation;
