// What became of the latest steps of one journal, in a file. It is what makes a step happen
// once, whichever end is killed. After a header, the file is a ring of slots, one for each step.
import { constants, fstatSync, writeSync } from 'node:fs';
import { openAt, removeAt, unlessMissing } from '../../platform/files';
import { hasCode, withErrnoName } from '../../platform/libc';
import { setWholeFileLock } from '../../platform/locks';
import { type Value, bool, count, struct } from '../../protocol/codec';
import { FsError, errorCodeOf } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { JOURNAL_ID_BYTES, receipt } from '../../protocol/steps';
import type { Scope } from './scope';
import { SLOT_BYTES, readBytes, readSlot, writeSlot } from './slots';
import { fileNameOf, keepDamaged, removeOldest } from './state-files';

const FIRST_LINE = 'netfs-receipts-1\n';
/** The byte after it says that the file has had its full size, so that a shorter one has lost receipts. */
const HEADER = `${FIRST_LINE}\x01`;
const LATER_VERSION = /^netfs-receipts-[2-9]\d*\n/;
export const RECEIPTS_BYTES = (1 + LIMITS.unsettledSteps) * SLOT_BYTES;

const slot = struct({
  number: count,
  /** Until then, `receipt.left` is the file as the step found it, and the step may be half done. */
  hasEnded: bool,
  /** The step whose refusal has halted the journal, or 0. */
  haltedAt: count,
  receipt,
});
export type Slot = Value<typeof slot>;

/** The receipts' own disk has failed. That is no outcome of a step. */
export class ReceiptsError extends FsError {}

const offsetOf = (number: number): number => (1 + (number % LIMITS.unsettledSteps)) * SLOT_BYTES;

const nameOf = (journal: string): string => fileNameOf(journal, JOURNAL_ID_BYTES);

function fill(fd: number, byte: number, from: number, to: number): void {
  const bytes = Buffer.alloc(to - from, byte);
  // A disk that fills up takes a part first, and fails only then.
  for (let at = from; at < to;) at += writeSync(fd, bytes, 0, to - at, at);
}

export class Receipts {
  private constructor(
    private readonly scope: Scope,
    private readonly name: string,
    private readonly fd: number,
  ) {}

  /** Undefined while another job has them, which may be that of a client that has since been killed. */
  static take(scope: Scope, journal: string, beforeMaking?: () => void): Receipts | undefined {
    const directory = scope.receiptsDirectory();
    const name = nameOf(journal);
    let fd = unlessMissing(() => openAt(directory, name, constants.O_RDWR));
    if (fd === undefined) {
      beforeMaking?.();
      removeOldest(directory, LIMITS.journals);
    }
    fd = scope.own(fd ?? openAt(directory, name, constants.O_RDWR | constants.O_CREAT, 0o600));
    try {
      setWholeFileLock(fd, 'write');
    } catch (error) {
      if (hasCode(error, 'EAGAIN')) return undefined;
      throw error;
    }
    const receipts = new Receipts(scope, name, fd);
    receipts.prepare();
    return receipts;
  }

  static remove(scope: Scope, journal: string): void {
    unlessMissing(() => removeAt(scope.receiptsDirectory(), nameOf(journal), false));
  }

  /** The slot that this step has or would have. It may hold another's, or the number 0. Undefined if it is damaged. */
  slotFor(number: number): Slot | undefined {
    const found = readSlot(slot, this.fd, offsetOf(number));
    return found && (found.number === 0 || offsetOf(found.number) === offsetOf(number)) ? found : undefined;
  }

  ended(number: number): Slot | undefined {
    const found = this.slotFor(number);
    return found?.number === number && found.hasEnded ? found : undefined;
  }

  write(value: Slot): void {
    try {
      writeSlot(slot, value, this.fd, offsetOf(value.number));
    } catch (error) {
      throw new ReceiptsError(errorCodeOf(withErrnoName(error)) ?? 'EIO');
    }
  }

  /** Writes the slot that halts the journal. No step that may have been done is tried after that, so all doubt ends. */
  haltForDamage(halting: Slot): void {
    this.keepCopy('so its changes under way are refused, and their client rescues them');
    this.write(halting);
    for (let number = 0; number < LIMITS.unsettledSteps; number++)
      if (!this.slotFor(number)) fill(this.fd, 0, offsetOf(number), offsetOf(number) + SLOT_BYTES);
  }

  /** Its next job may come before this one's descriptors are closed. */
  release(): void {
    setWholeFileLock(this.fd, 'unlock');
  }

  /** It takes all its room now, since the disk that fills up later may be the export's too. */
  private prepare(): void {
    const { fd } = this;
    const header = readBytes(fd, 0).toString('latin1', 0, HEADER.length);
    const { size } = fstatSync(fd);
    const wasWhole = header === HEADER;
    if (wasWhole && size >= RECEIPTS_BYTES) return;
    if (LATER_VERSION.test(header) && !header.endsWith('\x01')) throw new FsError('EIO');
    const isNew = /^\0*$/.test(header);
    const isDamaged = wasWhole || !(isNew || header.startsWith(FIRST_LINE));
    if (isDamaged) this.keepCopy('and has been mended');
    try {
      // Slots that were cut off are filled with bytes that read as damage.
      const from = isDamaged ? size - (size % SLOT_BYTES) : size;
      if (size < RECEIPTS_BYTES) fill(fd, isDamaged ? 0xff : 0, from, RECEIPTS_BYTES);
      writeSync(fd, HEADER, 0);
    } catch (error) {
      if (size === 0) removeAt(this.scope.receiptsDirectory(), this.name, false);
      throw error;
    }
  }

  private keepCopy(consequence: string): void {
    const kept = keepDamaged(this.scope.receiptsDirectory(), this.name);
    this.scope.warn(`a file of receipts is damaged, ${consequence}. ${kept}`);
  }
}
