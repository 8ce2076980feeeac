// One of a journal's two files. Its calls are synchronous, and write only to the page cache.
import { fdatasync, fstatSync, ftruncateSync, readSync, writeSync } from 'node:fs';
import {
  CHECK_BYTES,
  COUNTERS_BYTES,
  type Counters,
  FIRST_LINE,
  type Header,
  type JournalRecord,
  encodeRecord,
  seal,
  writeCounters,
} from './records';

const NO_DATA = Buffer.alloc(0);

/** Where a record's data lies. */
export interface Extent {
  readonly segment: Segment;
  readonly position: number;
  readonly length: number;
}

export class Segment {
  /** The number of its records that are still needed. */
  users = 0;
  size: number;
  /** The file ends in a torn record, which must be cut off or it would look like damage once others follow it. */
  private hasTail = false;
  /** The header's record, if this process has written it. */
  private header: Buffer | undefined;

  constructor(readonly fd: number) {
    this.size = fstatSync(fd).size;
  }

  /** Empties the file, and writes a new header. */
  start(header: Header, counters: Counters): void {
    ftruncateSync(this.fd, 0);
    this.size = 0;
    this.header = undefined;
    const data = Buffer.alloc(COUNTERS_BYTES);
    writeCounters(data, 0, counters);
    const start = Buffer.concat([Buffer.from(FIRST_LINE), encodeRecord({ type: 'header', ...header }, data)]);
    this.write(start);
    this.header = start.subarray(FIRST_LINE.length);
  }

  /** Overwrites the counters in the header. */
  setCounters(counters: Counters): void {
    const { header } = this;
    if (!header) return;
    const at = header.length - CHECK_BYTES - COUNTERS_BYTES;
    writeCounters(header, at, counters);
    try {
      writeSync(this.fd, seal(header), at, header.length - at, FIRST_LINE.length + at);
    } catch {
      // A full copy-on-write disk can refuse this. Stale counters only detect less damage.
    }
  }

  append(record: JournalRecord, data: Buffer = NO_DATA): Extent {
    this.write(encodeRecord(record, data));
    return { segment: this, position: this.size - CHECK_BYTES - data.length, length: data.length };
  }

  read(position: number, length: number): Buffer {
    const data = Buffer.allocUnsafe(length);
    if (length > 0 && readSync(this.fd, data, 0, length, position) < length)
      throw new Error('the journal has been cut short');
    return data;
  }

  /** Makes the next append replace everything from `position` on. */
  endAt(position: number): void {
    this.size = position;
    this.hasTail = true;
  }

  startSync(done: (error: Error | null) => void): void {
    fdatasync(this.fd, done);
  }

  private write(bytes: Buffer): void {
    const { length } = bytes;
    if (this.hasTail) ftruncateSync(this.fd, this.size);
    this.hasTail = false;
    try {
      if (writeSync(this.fd, bytes, 0, length, this.size) < length)
        throw Object.assign(new Error('ENOSPC'), { code: 'ENOSPC' });
    } catch (error) {
      ftruncateSync(this.fd, this.size);
      throw error;
    }
    this.size += length;
  }
}
