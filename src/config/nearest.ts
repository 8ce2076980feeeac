import { closest, distance } from 'fastest-levenshtein';

/** Drops what differs between readWrite, read-write and READ_WRITE. */
export const plainSpelling = (name: string): string => name.toLowerCase().replace(/[-_ ]/g, '');

/** The candidate that `name` was probably meant to be. */
export function nearest(name: string, candidates: string[]): string | undefined {
  const typed = plainSpelling(name);
  const spellings = candidates.map(plainSpelling);
  const best = closest(typed, spellings);
  const guess =
    distance(typed, best) <= Math.max(2, best.length / 3)
      ? best
      : spellings.find(
          (spelling) => typed.length > 2 && (spelling.includes(typed) || typed.includes(spelling)),
        );
  return guess === undefined ? undefined : candidates[spellings.indexOf(guess)];
}
