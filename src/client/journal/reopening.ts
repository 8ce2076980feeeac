// Makes a journal of the two files that an earlier client has left. Either may be damaged, empty or missing.
import { Journal, type JournalFiles } from './journal';
import { type Header, type Counters, decodeCounters, isKnownFirstLine } from './records';
import { Scan } from './scan';
import type { Segment } from './segment';

/** For a journal that has lost both headers. Its export is unknown, so its changes can only be rescued. */
const NO_HEADER: Header = { round: 0, server: '', port: 0, root: '', mountPoint: '' };

export class UnknownVersion extends Error {}

function headOf(segment: Segment): { header?: Header; counters?: Counters | undefined } {
  const found = new Scan(segment).first();
  if (found?.record.type !== 'header') return {};
  return { header: found.record, counters: decodeCounters(segment.read(found.dataAt, found.dataLength)) };
}

/** Orders files that lack a header. One with records but no change can only refer to the other's, so it is newer. */
function firstChangeIn(segment: Segment): number {
  if (segment.size === 0) return 0;
  for (const { record } of new Scan(segment).all()) if (record.type === 'change') return record.number;
  return Infinity;
}

/** Throws for a later release's journal. An unknown first line beside a known one is only damage. */
function checkVersion(segments: Segment[]): void {
  const lines = segments.map((segment) => new Scan(segment).firstLine);
  if (!lines.some(isKnownFirstLine) && lines.some((line) => /^netfs-journal-(\d\n|\d\d)/.test(line)))
    throw new UnknownVersion();
}

/** Reads only as much as it needs to put the two files in order. */
export function reopenJournal(
  id: string,
  [first, second]: [Segment, Segment],
  filesOf: (older: Segment, newer: Segment) => JournalFiles,
): Journal {
  checkVersion([first, second]);
  const [a, b] = [headOf(first), headOf(second)];
  const isInOrder =
    a.header && b.header ? a.header.round < b.header.round : firstChangeIn(first) < firstChangeIn(second);
  const [older, newer] = isInOrder ? [a, b] : [b, a];
  const stored = [a.counters, b.counters].filter((counters) => counters !== undefined);
  const highest = (key: keyof Counters): number => Math.max(...stored.map((counters) => counters[key]));
  const counters = stored.length > 0 ? { last: highest('last'), settled: highest('settled') } : undefined;
  const files = isInOrder ? filesOf(first, second) : filesOf(second, first);
  const journal = new Journal(id, newer.header ?? older.header ?? { ...NO_HEADER }, files, counters);
  // A crash while a file is being reused leaves it empty. Only the counters can show that no record was lost.
  journal.isDamaged = !counters && !(a.header && b.header);
  return journal;
}
