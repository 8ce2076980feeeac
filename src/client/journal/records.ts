// The journal's stored form. A file starts with the line `netfs-journal-1`, and then holds records:
//
//     length u32, type u8, fields, data, check
//
// `length` counts the type, the fields and the data, and `check` is the first 8 bytes of their SHA-256.
import { createHash } from 'node:crypto';
import {
  type Codec,
  Reader,
  type Value,
  Writer,
  bytes,
  count,
  list,
  struct,
  text,
  u16,
  u32,
  u8,
} from '../../protocol/codec';
import { receipt, step } from '../../protocol/steps';

export const FIRST_LINE = 'netfs-journal-1\n';
export const LENGTH_BYTES = 4;
export const CHECK_BYTES = 8;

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
