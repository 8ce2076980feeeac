// One of a journal's two files. Its calls are synchronous, and write only to the page cache.
import { fdatasync, fstatSync, ftruncateSync, readSync, writevSync } from 'node:fs';
import {
  FIRST_LINE,
  type Header,
  type JournalRecord,
  LENGTH_BYTES,
  type Counters,
  checkOf,
  encodeRecord,
  encodeCounters,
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
  /** The header's bytes before its counters, if this process has written them. */
  private headerStart: Buffer | undefined;

  constructor(readonly fd: number) {
    this.size = fstatSync(fd).size;
  }

  /** Empties the file, and writes a new header. */
  start(header: Header, counters: Counters): void {
    ftruncateSync(this.fd, 0);
    this.size = 0;
    this.headerStart = undefined;
    const data = encodeCounters(counters);
    const [head, check] = encodeRecord({ type: 'header', ...header }, data);
    this.write([Buffer.from(FIRST_LINE), head, data, check]);
    this.headerStart = Buffer.from(head);
  }

  /** Overwrites the counters in the header. */
  setCounters(counters: Counters): void {
    const { headerStart } = this;
    if (!headerStart) return;
    const data = encodeCounters(counters);
    const check = checkOf(headerStart.subarray(LENGTH_BYTES), data);
    try {
      writevSync(this.fd, [data, check], FIRST_LINE.length + headerStart.length);
    } catch {
      // A full copy-on-write disk can refuse this. Stale counters only detect less damage.
    }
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

  /** Makes the next append replace everything from `position` on. */
  endAt(position: number): void {
    this.size = position;
    this.hasTail = true;
  }

  startSync(done: (error: Error | null) => void): void {
    fdatasync(this.fd, done);
  }

  private write(parts: Buffer[]): void {
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    if (this.hasTail) ftruncateSync(this.fd, this.size);
    this.hasTail = false;
    try {
      if (writevSync(this.fd, parts, this.size) < length)
        throw Object.assign(new Error('ENOSPC'), { code: 'ENOSPC' });
    } catch (error) {
      ftruncateSync(this.fd, this.size);
      throw error;
    }
    this.size += length;
  }
}
