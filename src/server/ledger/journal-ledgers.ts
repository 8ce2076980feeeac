// A journal's ledger is allocated in full at once, so that notes can still be written when the disk fills up.
// One job at a time holds its lock, whichever client is delivering that journal.
import { fstatSync, writeSync } from 'node:fs';
import { setWholeFileLock } from '../../platform/locks';
import { FsError } from '../../protocol/errors';
import { JOURNAL_LEDGER } from '../compat/ledger-formats';
import type { Scope } from '../disk/scope';
import { Ledger, bytesOfLedger } from './ledger';
import { SLOT_BYTES, readHeader } from './slots';

/** The byte after the first line says that the file has had its full size, so that a shorter one has lost notes. */
const HEADER = `${JOURNAL_LEDGER.firstLine}\x01`;
const LATER_VERSION = /^netfs-receipts-[2-9]\d*\n/;
const FULL_SIZE = bytesOfLedger(JOURNAL_LEDGER);

function fill(fd: number, byte: number, from: number, to: number): void {
  const bytes = Buffer.alloc(to - from, byte);
  // A disk that fills up gives a short write first, and fails only the next one.
  for (let at = from; at < to;) at += writeSync(fd, bytes, 0, to - at, at);
}

function prepare(ledger: Ledger): void {
  const { fd } = ledger;
  const header = readHeader(fd).toString('latin1', 0, HEADER.length);
  const { size } = fstatSync(fd);
  const wasWhole = header === HEADER;
  if (wasWhole && size >= FULL_SIZE) return;
  if (LATER_VERSION.test(header) && !header.endsWith('\x01')) throw new FsError('EIO');
  const isNew = /^\0*$/.test(header);
  const isDamaged = wasWhole || !(isNew || header.startsWith(JOURNAL_LEDGER.firstLine));
  if (isDamaged) ledger.reportDamage('a file of receipts is damaged, and has been mended');
  try {
    // Slots that were cut off are filled with bytes that read as damage.
    const from = isDamaged ? size - (size % SLOT_BYTES) : size;
    if (size < FULL_SIZE) fill(fd, isDamaged ? 0xff : 0, from, FULL_SIZE);
    writeSync(fd, HEADER, 0);
  } catch (error) {
    if (size === 0) ledger.remove();
    throw error;
  }
}

/** Opens or creates the ledger, and locks it. EAGAIN while another job holds it, perhaps for a killed client. */
export function takeJournalLedger(scope: Scope, journal: string, beforeMaking?: () => void): Ledger {
  let ledger = Ledger.open(scope, JOURNAL_LEDGER, journal);
  if (!ledger) beforeMaking?.();
  ledger ??= Ledger.create(scope, JOURNAL_LEDGER, journal);
  setWholeFileLock(ledger.fd, 'write');
  prepare(ledger);
  return ledger;
}

/** Call this only once the journal is halted, so that no change whose note was lost can be tried again. */
export function clearDamagedSlots(ledger: Ledger): void {
  for (let slot = 0; slot < JOURNAL_LEDGER.slots; slot++)
    if (!ledger.read(slot)) fill(ledger.fd, 0, ledger.offsetOf(slot), ledger.offsetOf(slot) + SLOT_BYTES);
}
