// How notes are stored. Mounts' ledgers and journals' ledgers have a layout each, which every release shares: a
// client may move to an older server of its cluster at any time, and that must find what became of its changes.
import { fileVersion } from '../../protocol/changes';
import { type Codec, Reader, Writer, bool, count, struct } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import { receipt } from '../../protocol/steps';
import type { LedgerFormat } from '../ledger/note';

const writer = new Writer();

/** The result is valid until the next call. */
function bytesOf<T>(codec: Codec<T>, value: T): Buffer {
  writer.offset = 0;
  codec.write(writer, value);
  return writer.buffer.subarray(0, writer.offset);
}

const mountSlot = struct({ round: count, hasEnded: bool, begunAtMs: count, file: fileVersion });

export const MOUNT_LEDGER: LedgerFormat = {
  directory: 'mountLedgersFd',
  firstLine: 'netfs-ledger-1\n',
  slots: LIMITS.mountSlots,
  limit: LIMITS.mountLedgers,
  // There is no room for an error. A refused change leaves no note, so that its repeat is simply tried again.
  encode({ number, status, begunAtMs, file }) {
    const round = status === 'begun' || status === 'done' ? Math.floor(number / LIMITS.mountSlots) : 0;
    return bytesOf(mountSlot, { round, hasEnded: status === 'done', begunAtMs, file });
  },
  decode(bytes, slot) {
    const { round, hasEnded, begunAtMs, file } = mountSlot.read(new Reader(bytes));
    const number = round && round * LIMITS.mountSlots + slot;
    return { number, status: hasEnded ? 'done' : 'begun', error: 0, file, begunAtMs, haltedAt: 0 };
  },
};

/** `haltedOrBegunAt` is the note's `haltedAt` once it has ended, and its `begunAtMs` until then. */
const journalSlot = struct({ number: count, hasEnded: bool, haltedOrBegunAt: count, receipt });

export const JOURNAL_LEDGER: LedgerFormat = {
  directory: 'journalLedgersFd',
  firstLine: 'netfs-receipts-1\n',
  slots: LIMITS.journalSlots,
  limit: LIMITS.journalLedgers,
  encode({ number, status, error, file, begunAtMs, haltedAt }) {
    const hasEnded = status !== 'begun';
    return bytesOf(journalSlot, {
      number,
      hasEnded,
      haltedOrBegunAt: hasEnded ? haltedAt : begunAtMs,
      receipt: { outcome: hasEnded ? status : 'withheld', error, repeated: false, ttl: 0, left: file },
    });
  },
  decode(bytes) {
    const { number, hasEnded, haltedOrBegunAt, receipt: stored } = journalSlot.read(new Reader(bytes));
    const { outcome, error, left: file } = stored;
    if (hasEnded) return { number, status: outcome, error, file, begunAtMs: 0, haltedAt: haltedOrBegunAt };
    // Releases before 0.3.0 note no time. With Infinity, `isPrompt` accepts any time of a file.
    return { number, status: 'begun', error, file, begunAtMs: haltedOrBegunAt || Infinity, haltedAt: 0 };
  },
};
