// The latest names of a directory that is too large to hold, in a quarter of the memory that nodes take.
// `find` reads 100,000 names before it looks at any, and would otherwise wait for the server at each.
import { Reader, Writer } from '../../protocol/codec';
import { ALL_FEATURES } from '../../protocol/features';
import { type Attr, attr as attrCodec } from '../../protocol/structs';

/** Measured, with a name of 20 bytes. */
export const PACKED_NAME_BYTES = 320;

const writer = Object.assign(new Writer(), { features: ALL_FEATURES });

export interface Unpacked {
  attr: Attr;
  /** When the listing was asked for. */
  sentAt: number;
}

export class PackedNames {
  private readonly records = new Map<string, string>();

  get size(): number {
    return this.records.size;
  }

  add(name: string, attr: Attr, sentAt: number): void {
    writer.offset = writer.buffer.writeDoubleLE(sentAt);
    attrCodec.write(writer, attr);
    this.records.set(name, writer.buffer.toString('latin1', 0, writer.offset));
  }

  /** Call it for any later reply or notice about the name. */
  delete(name: string): void {
    this.records.delete(name);
  }

  take(name: string): Unpacked | undefined {
    const record = this.records.get(name);
    if (record === undefined) return undefined;
    this.records.delete(name);
    const reader = new Reader(Buffer.from(record, 'latin1'), ALL_FEATURES);
    return { sentAt: reader.buffer.readDoubleLE(reader.take(8)), attr: attrCodec.read(reader) };
  }

  keepLatest(count: number): void {
    for (const name of this.records.keys()) {
      if (this.records.size <= count) return;
      this.records.delete(name);
    }
  }
}
