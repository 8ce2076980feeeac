// How files are told apart.
import { type Value, struct, u32, u64 } from './codec';

export const identity = struct({ ino: u64, generation: u32 });
export type Identity = Value<typeof identity>;

export const identityKey = ({ ino, generation }: Identity): string => `${ino}.${generation}`;

export const hasSameIdentity = (a: Identity, b: Identity): boolean =>
  a.ino === b.ino && a.generation === b.generation;
