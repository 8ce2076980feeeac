// Finds every whole record in one of a journal's files, however damaged it is, in bounded time and memory.
import {
  CHECK_BYTES,
  FIRST_LINE,
  type JournalRecord,
  LENGTH_BYTES,
  MAX_RECORD_BYTES,
  START_BYTES,
  checkOf,
  decodeRecord,
  isKnownFirstLine,
  mayStartRecord,
} from './records';

const SEARCH_BYTES = 64 * 1024;
/** File data can look like the start of a record again and again. After hashing this much of it, the search ends. */
const MOST_WASTED_BYTES = 512 * 1024 * 1024;
const LEAST_WASTE_BYTES = 4096;

export interface Source {
  readonly size: number;
  read(position: number, length: number): Buffer;
}

export interface Found {
  record: JournalRecord;
  dataAt: number;
  dataLength: number;
  end: number;
}

export class Scan {
  /** Whether the scan has met damaged bytes so far. */
  isDamaged = false;
  /** Where the file ends in the middle of a record, as it does if its writer is killed. */
  cutAt: number | undefined;
  private wastedBytes = 0;

  constructor(private readonly source: Source) {}

  get firstLine(): string {
    return this.read(0, Math.min(FIRST_LINE.length, this.source.size))?.toString('latin1') ?? '';
  }

  /** Reads only the header, and only from its usual position. */
  first(): Found | undefined {
    return this.recordAt(FIRST_LINE.length);
  }

  *all(): Generator<Found> {
    const { size } = this.source;
    if (size > 0 && !isKnownFirstLine(this.firstLine)) this.isDamaged = true;
    for (let at = FIRST_LINE.length; at < size;) {
      const found = this.recordAt(at);
      if (found) {
        yield found;
        at = found.end;
        continue;
      }
      const statedEnd = at + LENGTH_BYTES + this.lengthAt(at) + CHECK_BYTES;
      // Try the stated end before searching, since the record's data may be a copy of some other journal.
      const next = this.recordAt(statedEnd) ? statedEnd : this.search(at + 1);
      // If only the length field is damaged, the checksum still matches the bytes up to the next record.
      const mended = this.recordAt(at, next - at - LENGTH_BYTES - CHECK_BYTES);
      if (!mended && next === size && statedEnd > size) this.cutAt = at;
      else this.isDamaged = true;
      if (mended) yield mended;
      at = next;
    }
  }

  /** The start of the next record, or the file's end. */
  private search(from: number): number {
    const { size } = this.source;
    for (let start = from; start + START_BYTES <= size; start += SEARCH_BYTES) {
      const bytes = this.read(start, Math.min(SEARCH_BYTES + START_BYTES - 1, size - start));
      for (let at = 0; bytes && at + START_BYTES <= bytes.length; at++) {
        if (!mayStartRecord(bytes, at)) continue;
        if (this.recordAt(start + at)) return start + at;
        this.wastedBytes += Math.max(bytes.readUInt32LE(at), LEAST_WASTE_BYTES);
        if (this.wastedBytes <= MOST_WASTED_BYTES) continue;
        this.isDamaged = true;
        return size;
      }
    }
    return size;
  }

  private lengthAt(at: number): number {
    return this.read(at, LENGTH_BYTES)?.readUInt32LE() ?? Infinity;
  }

  private recordAt(at: number, length = this.lengthAt(at)): Found | undefined {
    if (length < 1 || length > MAX_RECORD_BYTES) return undefined;
    const start = at + LENGTH_BYTES;
    const bytes = this.read(start, length + CHECK_BYTES);
    const body = bytes?.subarray(0, length);
    if (!bytes || !body || checkOf(body) !== bytes.toString('latin1', length)) return undefined;
    try {
      const { record, dataAt } = decodeRecord(body);
      return { record, dataAt: start + dataAt, dataLength: length - dataAt, end: start + bytes.length };
    } catch {
      return undefined;
    }
  }

  /** Undefined beyond the end, and where the disk fails. */
  private read(position: number, length: number): Buffer | undefined {
    if (position + length > this.source.size) return undefined;
    try {
      return this.source.read(position, length);
    } catch {
      this.isDamaged = true;
      return undefined;
    }
  }
}
