// One of a journal's two files. Its calls are synchronous, and end in the page cache.
import { fdatasync, fstatSync, ftruncateSync, readSync, writevSync } from 'node:fs';
import {
  CHECK_BYTES,
  FIRST_LINE,
  type Header,
  type JournalRecord,
  LENGTH_BYTES,
  checkOf,
  decodeRecord,
  encodeRecord,
} from './records';

const NO_DATA = Buffer.alloc(0);

/** Where a record's data lies. */
export interface Extent {
  readonly segment: Segment;
  readonly position: number;
  readonly length: number;
}

export class UnknownVersion extends Error {}

export class Segment {
  /** The records in it that are still needed. */
  users = 0;
  /** Set by `records`, if they end in anything but a record that was cut short. */
  isDamaged = false;
  size: number;

  constructor(readonly fd: number) {
    this.size = fstatSync(fd).size;
  }

  /** Empties it. */
  start(header: Header): void {
    ftruncateSync(this.fd, 0);
    this.size = 0;
    const [head, check] = encodeRecord({ type: 'header', ...header }, NO_DATA);
    this.write([Buffer.from(FIRST_LINE), head, check]);
  }

  append(record: JournalRecord, data: Buffer = NO_DATA): Extent {
    const [head, check] = encodeRecord(record, data);
    const position = this.size + head.length;
    this.write(data.length > 0 ? [head, data, check] : [head, check]);
    return { segment: this, position, length: data.length };
  }

  read(position: number, length: number): Buffer {
    const data = Buffer.allocUnsafe(length);
    if (length > 0 && readSync(this.fd, data, 0, length, position) < length)
      throw new Error('the journal has been cut short');
    return data;
  }

  /** As far as they are whole. What is appended next follows the last of them. */
  *records(): Generator<[JournalRecord, Extent]> {
    const { size } = this;
    const line = this.read(0, Math.min(FIRST_LINE.length, size)).toString('latin1');
    if (line.startsWith('netfs-journal-') && !FIRST_LINE.startsWith(line)) throw new UnknownVersion();
    let at = FIRST_LINE.length;
    while (at + LENGTH_BYTES <= size) {
      const length = this.read(at, LENGTH_BYTES).readUInt32LE();
      const start = at + LENGTH_BYTES;
      if (start + length + CHECK_BYTES > size) break;
      const body = this.read(start, length);
      this.isDamaged = !checkOf(body).equals(this.read(start + length, CHECK_BYTES));
      if (this.isDamaged) break;
      const { record, dataAt } = decodeRecord(body);
      yield [record, { segment: this, position: start + dataAt, length: length - dataAt }];
      at = start + length + CHECK_BYTES;
    }
    if (!this.isDamaged) this.size = at;
  }

  /** Nobody waits for it. */
  startSync(done: () => void): void {
    fdatasync(this.fd, done);
  }

  private write(parts: Buffer[]): void {
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    try {
      if (writevSync(this.fd, parts, this.size) < length)
        throw Object.assign(new Error('ENOSPC'), { code: 'ENOSPC' });
    } catch (error) {
      // A part of a record would look like damage once others follow it.
      ftruncateSync(this.fd, this.size);
      throw error;
    }
    this.size += length;
  }
}
