// The journal's stored form. A file starts with the line `netfs-journal-2`, and then holds records:
//
//     length u32, type u8, fields, data, check
//
// `length` counts the type, the fields and the data, and `check` is the first 8 bytes of their SHA-256.
// The first record is a header, whose data is the `Counters`.
import { type Outcome, change, fileVersion, occupant } from '../../protocol/changes';
import {
  type Codec,
  Reader,
  type Value,
  Writer,
  bytes,
  count,
  list,
  oneOf,
  optional,
  readUint53,
  struct,
  text,
  u16,
  u8,
  writeUint53,
} from '../../protocol/codec';
import { digestOf } from '../../protocol/digest';
import { FIRST_LINE_1, stepAsChange } from '../compat/journal-1';

export const FIRST_LINE = 'netfs-journal-2\n';
export const isKnownFirstLine = (line: string): boolean => line === FIRST_LINE || line === FIRST_LINE_1;
export const LENGTH_BYTES = 4;
export const CHECK_BYTES = 8;
/** Twice the largest record that is written, which holds the outcomes of a whole backlog. */
export const MAX_RECORD_BYTES = 4 * 1024 * 1024;
/** The length, the type and the first number. */
export const START_BYTES = LENGTH_BYTES + 1 + 8;

export type StoredOutcome = Pick<Outcome, 'status' | 'error' | 'left'>;

const UNUSED_BYTES = 3;
const unused: Codec<undefined> = {
  write(writer) {
    const at = writer.take(UNUSED_BYTES);
    writer.buffer.fill(0, at, writer.offset);
  },
  read: (reader) => void reader.take(UNUSED_BYTES),
};
const outcome: Codec<StoredOutcome> = struct({
  status: oneOf('done', 'refused', 'withheld'),
  error: u16,
  unused,
  left: fileVersion,
});

/** A record's type is its position here. `file` is the number of the first change in that file's history. */
const FIELDS = {
  /** Starts each file. `round` rises each time a file is reused, and `root` identifies the exported directory. */
  header: struct({ round: count, server: text, port: u16, root: bytes, mountPoint: text }),
  step: stepAsChange,
  /** Its data is the whole file as it was before the first change to its data. */
  original: struct({ file: count }),
  outcomes: struct({ first: count, outcomes: list(outcome) }),
  rescued: struct({ file: count }),
  /** A write's own `data` is empty, and follows as the record's. `parent` is the directory of its `file`. */
  change: struct({ number: count, file: count, parent: optional(occupant), change }),
};

type Type = Exclude<keyof typeof FIELDS, 'step'>;
export type JournalRecord = { [T in Type]: { type: T } & Value<(typeof FIELDS)[T]> }[Type];
export type Header = Value<typeof FIELDS.header>;

/** The numbers of the last change that was journalled and of the last that was settled. They reveal lost records. */
export interface Counters {
  last: number;
  settled: number;
}

export const COUNTERS_BYTES = 16;

export function writeCounters(buffer: Buffer, at: number, { last, settled }: Counters): void {
  writeUint53(buffer, last, at);
  writeUint53(buffer, settled, at + 8);
}

/** Undefined for a journal of release 0.1.0, which has no counters. */
export const decodeCounters = (data: Buffer): Counters | undefined =>
  data.length < COUNTERS_BYTES ? undefined : { last: readUint53(data, 0), settled: readUint53(data, 8) };

const TYPES = Object.keys(FIELDS) as (keyof typeof FIELDS)[];
const writer = new Writer();

export const checkOf = (body: Buffer): string => digestOf(body).slice(0, CHECK_BYTES);

/** Fills in the check at the end of a record. */
export function seal(record: Buffer): Buffer {
  const checkAt = record.length - CHECK_BYTES;
  record.write(checkOf(record.subarray(LENGTH_BYTES, checkAt)), checkAt, CHECK_BYTES, 'latin1');
  return record;
}

/** The result is valid only until the next call. */
export function encodeRecord(record: JournalRecord, data: Buffer): Buffer {
  writer.offset = LENGTH_BYTES;
  u8.write(writer, TYPES.indexOf(record.type));
  (FIELDS[record.type] as Codec<unknown>).write(writer, record);
  const dataAt = writer.take(data.length + CHECK_BYTES);
  if (data.length > 0) writer.buffer.set(data, dataAt);
  writer.view.setUint32(0, dataAt - LENGTH_BYTES + data.length, true);
  return seal(writer.buffer.subarray(0, writer.offset));
}

/** `body` is the part that `length` counts. The result shares no memory with it. */
export function decodeRecord(body: Buffer): { record: JournalRecord; dataAt: number } {
  const reader = new Reader(body);
  const type = TYPES[u8.read(reader)];
  if (!type) throw new Error('a record has an unknown type');
  const record = { type: type === 'step' ? 'change' : type, ...FIELDS[type].read(reader) } as JournalRecord;
  if (record.type === 'change' && 'data' in record.change)
    record.change.data = Buffer.from(record.change.data);
  return { record, dataAt: reader.offset };
}

/** A quick test on `START_BYTES`, to find the next record after damage. Every type starts with a small number. */
export function mayStartRecord(bytes: Buffer, at: number): boolean {
  const type = bytes[at + LENGTH_BYTES] ?? 0;
  if (type === 0 || type >= TYPES.length) return false;
  const length = bytes.readUInt32LE(at);
  const number = readUint53(bytes, at + LENGTH_BYTES + 1);
  return length > 8 && length <= MAX_RECORD_BYTES && number > 0 && number < 2 ** 40;
}
