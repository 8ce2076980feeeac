// The journal's stored form. A file starts with the line `netfs-journal-1`, and then holds records:
//
//     length u32, type u8, fields, data, check
//
// `length` counts the type, the fields and the data, and `check` is the first 8 bytes of their SHA-256.
// The first record is a header, whose data is a tally.
import { createHash } from 'node:crypto';
import {
  type Codec,
  Reader,
  type Value,
  Writer,
  bytes,
  count,
  list,
  readUint53,
  struct,
  text,
  u16,
  u32,
  u8,
  writeUint53,
} from '../../protocol/codec';
import { receipt, step } from '../../protocol/steps';

export const FIRST_LINE = 'netfs-journal-1\n';
export const LENGTH_BYTES = 4;
export const CHECK_BYTES = 8;
/** Twice the largest that is written, which is the receipts for a whole backlog. */
export const MAX_RECORD_BYTES = 4 * 1024 * 1024;
/** The length, the type and the first number. */
export const START_BYTES = LENGTH_BYTES + 1 + 8;

/** A record's type is its position here. `file` is the number of the first step in that file's history. */
const FIELDS = {
  /** Starts each file. `round` rises with each, and `root` tells the exported directory from others. */
  header: struct({ round: count, server: text, port: u16, root: bytes, mountPoint: text }),
  /** The step's own `data` is empty, and follows as the record's. */
  step: struct({ number: count, file: count, step }),
  /** Its data is the whole file as it was before the first step that changed its data. */
  original: struct({ file: count }),
  receipts: struct({ first: count, receipts: list(receipt) }),
  rescued: struct({ file: count }),
};

type Type = keyof typeof FIELDS;
export type JournalRecord = { [T in Type]: { type: T } & Value<(typeof FIELDS)[T]> }[Type];
export type Header = Value<typeof FIELDS.header>;

/** The numbers of the last step that was accepted, and of the last that was answered. They show if any is missing. */
export interface Tally {
  last: number;
  settled: number;
}

export function encodeTally({ last, settled }: Tally): Buffer {
  const data = Buffer.allocUnsafe(16);
  writeUint53(data, last, 0);
  writeUint53(data, settled, 8);
  return data;
}

/** Release 0.1.0 wrote none. */
export const decodeTally = (data: Buffer): Tally | undefined =>
  data.length < 16 ? undefined : { last: readUint53(data, 0), settled: readUint53(data, 8) };

const TYPES = Object.keys(FIELDS) as Type[];
const writer = new Writer();

export function checkOf(...parts: Buffer[]): Buffer {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(part);
  return hash.digest().subarray(0, CHECK_BYTES);
}

/** What goes before and after the data. The first is valid only until the next call. */
export function encodeRecord(record: JournalRecord, data: Buffer): [Buffer, Buffer] {
  writer.offset = LENGTH_BYTES;
  u8.write(writer, TYPES.indexOf(record.type));
  (FIELDS[record.type] as Codec<unknown>).write(writer, record);
  const head = writer.buffer.subarray(0, writer.offset);
  writer.offset = 0;
  u32.write(writer, head.length - LENGTH_BYTES + data.length);
  return [head, checkOf(head.subarray(LENGTH_BYTES), data)];
}

/** `body` is what `length` counts. The record keeps no part of it. */
export function decodeRecord(body: Buffer): { record: JournalRecord; dataAt: number } {
  const reader = new Reader(body);
  const type = TYPES[u8.read(reader)];
  if (!type) throw new Error('a record has an unknown type');
  const record = { type, ...FIELDS[type].read(reader) } as JournalRecord;
  if (record.type === 'step') record.step.data = Buffer.alloc(0);
  return { record, dataAt: reader.offset };
}

/** A quick test on `START_BYTES`, for finding the next record behind damage. Every type starts with a small number. */
export function mayStartRecord(bytes: Buffer, at: number): boolean {
  const type = bytes[at + LENGTH_BYTES] ?? 0;
  if (type === 0 || type >= TYPES.length) return false;
  const length = bytes.readUInt32LE(at);
  const number = readUint53(bytes, at + LENGTH_BYTES + 1);
  return length > 8 && length <= MAX_RECORD_BYTES && number > 0 && number < 2 ** 40;
}
