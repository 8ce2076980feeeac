import { closest, distance } from 'fastest-levenshtein';

/** Drops what differs between readWrite, read-write and READ_WRITE. */
export const plainSpelling = (name: string): string => name.toLowerCase().replace(/[-_ ]/g, '');

const letters = (word: string) => [...word].sort().join('');

/** The candidate that `name` was probably meant to be. */
export function nearest(name: string, candidates: string[]): string | undefined {
  const typed = plainSpelling(name);
  const spellings = candidates.map(plainSpelling);
  // Swapped letters count as two edits, which would put "prot" nearer to root than to port.
  const best =
    spellings.find((spelling) => letters(spelling) === letters(typed)) ?? closest(typed, spellings);
  const guess =
    distance(typed, best) <= Math.max(2, best.length / 3)
      ? best
      : spellings.find(
          (spelling) => typed.length > 2 && (spelling.includes(typed) || typed.includes(spelling)),
        );
  return guess === undefined ? undefined : candidates[spellings.indexOf(guess)];
}
