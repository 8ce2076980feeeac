// What became of the latest steps of one journal, in a file. It is what makes a step happen
// once, whichever end is killed. After a header, the file is a ring of slots, one for each step.
import { constants, readSync, writeSync } from 'node:fs';
import { openAt, removeAt, unlessMissing } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { setWholeFileLock } from '../../platform/locks';
import { Reader, type Value, Writer, bool, count, struct } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { JOURNAL_ID_BYTES, receipt } from '../../protocol/steps';
import type { Scope } from './scope';
import { fileNameOf, removeOldest } from './state-files';

const HEADER = 'netfs-receipts-1\n';
const SLOT_BYTES = 64;

const slot = struct({
  number: count,
  /** Until then, `receipt.left` is the file as the step found it, and the step may be half done. */
  hasEnded: bool,
  /** The step whose refusal has halted the journal, or 0. */
  haltedAt: count,
  receipt,
});
export type Slot = Value<typeof slot>;

const writer = new Writer();
const slotBytes = Buffer.alloc(SLOT_BYTES);

const offsetOf = (number: number): number => (1 + (number % LIMITS.unsettledSteps)) * SLOT_BYTES;

const nameOf = (journal: string): string => fileNameOf(journal, JOURNAL_ID_BYTES);

export class Receipts {
  private constructor(private readonly fd: number) {}

  /** Undefined while another job has them, which may be that of a client that has since been killed. */
  static take(scope: Scope, journal: string): Receipts | undefined {
    const directory = scope.receiptsDirectory();
    const name = nameOf(journal);
    let fd = unlessMissing(() => openAt(directory, name, constants.O_RDWR));
    if (fd === undefined) removeOldest(directory, LIMITS.journals);
    fd = scope.own(fd ?? openAt(directory, name, constants.O_RDWR | constants.O_CREAT, 0o600));
    try {
      setWholeFileLock(fd, 'write');
    } catch (error) {
      if (hasCode(error, 'EAGAIN')) return undefined;
      throw error;
    }
    const header = slotBytes.toString('latin1', 0, readSync(fd, slotBytes, 0, HEADER.length, 0));
    // It takes all its room now, since the disk that fills up later may be the export's too.
    if (header === '')
      writeSync(fd, HEADER.padEnd(offsetOf(LIMITS.unsettledSteps - 1) + SLOT_BYTES, '\0'), 0);
    else if (header !== HEADER && !header.startsWith('\0')) throw new FsError('EIO');
    return new Receipts(fd);
  }

  static remove(scope: Scope, journal: string): void {
    unlessMissing(() => removeAt(scope.receiptsDirectory(), nameOf(journal), false));
  }

  /** The slot that this step has or would have. It may hold another's, or the number 0. */
  slotFor(number: number): Slot {
    slotBytes.fill(0, readSync(this.fd, slotBytes, 0, SLOT_BYTES, offsetOf(number)));
    return slot.read(new Reader(slotBytes));
  }

  ended(number: number): Slot | undefined {
    const found = this.slotFor(number);
    return found.number === number && found.hasEnded ? found : undefined;
  }

  write(value: Slot): void {
    writer.offset = 0;
    slot.write(writer, value);
    writeSync(this.fd, writer.buffer, 0, writer.offset, offsetOf(value.number));
  }

  /** Its next job may come before this one's descriptors are closed. */
  release(): void {
    setWholeFileLock(this.fd, 'unlock');
  }
}
