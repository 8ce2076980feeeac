// Arithmetic on one owner's byte-range locks, which never overlap each other.
import type { LockType } from './operations';

export interface RangeLock {
  type: LockType;
  start: bigint;
  /** The last byte. */
  end: bigint;
}

type Span = Pick<RangeLock, 'start' | 'end'>;

const overlaps = (a: Span, b: Span): boolean => a.start <= b.end && b.start <= a.end;

export const conflicts = (a: RangeLock, b: RangeLock): boolean =>
  overlaps(a, b) && (a.type === 'write' || b.type === 'write');

/** What is left of the ranges outside `cut`. */
const without = (ranges: RangeLock[], cut: Span): RangeLock[] =>
  ranges.flatMap((range) => {
    if (!overlaps(range, cut)) return [range];
    const before = range.start < cut.start ? [{ ...range, end: cut.start - 1n }] : [];
    return range.end > cut.end ? [...before, { ...range, start: cut.end + 1n }] : before;
  });

/** The parts of `range` that none of the others covers. */
export function uncovered(range: RangeLock, others: Span[]): RangeLock[] {
  const parts: RangeLock[] = [];
  let { start } = range;
  for (const other of others
    .filter((each) => overlaps(each, range))
    .sort((a, b) => Number(a.start - b.start))) {
    if (other.start > start) parts.push({ ...range, start, end: other.start - 1n });
    if (other.end >= start) start = other.end + 1n;
  }
  return start > range.end ? parts : [...parts, { ...range, start }];
}

/** The ranges after a lock or an unlock, with neighbours of one type joined as the kernel joins them. */
export function withLock(ranges: RangeLock[], lock: RangeLock): RangeLock[] {
  const rest = without(ranges, lock);
  if (lock.type === 'unlock') return rest;
  const before = rest.find(({ type, end }) => type === lock.type && end + 1n === lock.start);
  const after = rest.find(({ type, start }) => type === lock.type && start === lock.end + 1n);
  const joined = { type: lock.type, start: (before ?? lock).start, end: (after ?? lock).end };
  return [...rest.filter((range) => range !== before && range !== after), joined];
}
