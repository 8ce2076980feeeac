// The session's part in a batch of changes: it lends the executor its handles, and takes over those that it opens.
import { giveBack } from '../../protocol/buffer-pool';
import { type Batch, type Change, placesOf, refsOf } from '../../protocol/changes';
import { FsError, errorCodeOf } from '../../protocol/errors';
import { type EncodedFrame, RequestFlag } from '../../protocol/frame';
import { LIMITS } from '../../protocol/limits';
import { looksLikeLock } from '../../protocol/lock-names';
import { OpenFlag } from '../../protocol/structs';
import type { SessionFiles } from '../disk/scope';
import type { Answer, Call } from './call';
import type { Handle } from './handles';

const SLOW_WRITE_MS = 20;
const SLOW_DISK_FOR_MS = 2000;

const takesLockFile = (change: Change): boolean =>
  (change.kind === 'create' ||
    change.kind === 'mkdir' ||
    change.kind === 'link' ||
    change.kind === 'symlink') &&
  !change.at.expects &&
  looksLikeLock(change.at.name);

const writesData = (change: Change): boolean =>
  change.kind === 'write' ||
  change.kind === 'allocate' ||
  change.kind === 'copy' ||
  (change.kind === 'setattr' && change.size !== undefined);

interface HandleUse {
  number: number;
  /** The `OpenFlag` bit that the handle must be open for, or 0. */
  right: number;
}

function handlesUsedBy({ entries }: Batch): HandleUse[] {
  const used: HandleUse[] = [];
  for (const { change } of entries) {
    const writes = writesData(change);
    refsOf(change).forEach(({ handle, expects }, at) => {
      // The first file is written, and the second is the source of a copy.
      const right = at === 0 ? OpenFlag.write : OpenFlag.read;
      if (handle !== 0) used.push({ number: handle, right: writes && !expects ? right : 0 });
    });
    if ('handle' in change) used.push({ number: change.handle, right: 0 });
  }
  return used;
}

/** Fills `lent`, and returns the handles that will be written to. An unusable handle fails only its own changes. */
async function lendHandles(call: Call, batch: Batch, lent: SessionFiles['handles']): Promise<Set<Handle>> {
  const written = new Set<Handle>();
  for (const { number, right } of handlesUsedBy(batch)) {
    const handle = call.session.handles.find(number);
    if (!handle || typeof lent.get(number) === 'string') continue;
    const needed = right & handle.rights;
    try {
      if (!lent.has(number)) call.handle(number);
      if (handle.reopening || needed & ~handle.access) await call.openHandle(number, needed);
      if (needed === OpenFlag.write) written.add(handle);
      lent.set(number, handle.lend());
    } catch (error) {
      const code = errorCodeOf(error);
      if (code === undefined) throw error;
      lent.set(number, code);
    }
  }
  return written;
}

/** Whether the batch will be slow: an allocate, a copy, or a write while the kernel throttles that disk. */
function isBulk(call: Call, { journal, entries: [first] }: Batch): boolean {
  const { throttledUntil, machine } = call.session.exported;
  if (journal !== '' || !first) return false;
  if (first.change.kind === 'allocate' || first.change.kind === 'copy') return true;
  return first.change.kind === 'write' && machine.clock.now() < (throttledUntil.get(call.disk) ?? 0);
}

function afterWrites(call: Call, { entries }: Batch, tookMs: number): void {
  const { handles, exported } = call.session;
  for (const { change } of entries) {
    if (change.kind !== 'write') continue;
    const handle = handles.find(change.file.handle);
    if (!change.isAppend) handle?.noteWrite(change.offset, change.data.length);
    if (handle && tookMs > SLOW_WRITE_MS)
      exported.throttledUntil.set(handle.disk, exported.machine.clock.now() + SLOW_DISK_FOR_MS);
  }
}

/** The batch was overtaken, so notices of later changes to its names may precede its reply. Send them again. */
function onPassed(call: Call, { journal, entries }: Batch, { findings }: Answer): void {
  const { changes } = call.session.exported;
  call.late ||= journal !== '';
  for (const { name } of entries.flatMap(({ change }) => placesOf(change)))
    for (const { number } of findings.watches) changes.note(number, name, false);
  void changes.flush();
}

async function runOnDisk(call: Call, batch: Batch): Promise<Answer> {
  const { session } = call;
  const { exported, handles } = session;
  const kind = batch.journal === '' && batch.entries.length === 1 ? batch.entries[0]?.change.kind : undefined;
  const takesLock = batch.entries.some(({ change }) => takesLockFile(change));
  // Whoever takes a lock file must see what its last holder has changed.
  if (takesLock) await exported.changes.flush();
  session.guard.checkEffect(call.incoming);
  const files: SessionFiles = {
    handles: new Map(),
    // A journal's change must not go to a file that has been replaced.
    held: batch.journal === '' ? call.heldFiles() : undefined,
    claim: session.claim,
    handlesLeft: LIMITS.handles - handles.size,
  };
  const written = await lendHandles(call, batch, files.handles);
  if (kind === 'allocate' || kind === 'copy') call.stepAside();
  const run = (): Promise<Answer> => call.onDisk('change', files, isBulk(call, batch) ? 'bulk' : 'change');
  const answered = kind === 'create' || kind === 'open' || kind === 'setattr' ? call.whileLeased(run) : run();
  for (const handle of written) handle.onWriting(answered);
  const answer = await answered;
  for (const kept of answer.findings.kept) {
    if (kept.handle)
      handles.add(kept.handle.number, kept, kept.handle.flags ?? 0, kept.handle.flags !== undefined);
    else call.adopt(kept);
  }
  if (answer.passed) onPassed(call, batch, answer);
  if (takesLock) exported.volume.onLockTaken(session);
  afterWrites(call, batch, answer.tookMs);
  giveBack(call.incoming.frame.body);
  if (call.incoming.restored) giveBack(call.incoming.restored);
  return answer;
}

export async function runBatch(call: Call, batch: Batch): Promise<EncodedFrame> {
  const { session, incoming } = call;
  if (batch.journal === '') {
    if (incoming.frame.status & RequestFlag.followsJournal && session.hasJournalFallenShort)
      throw new FsError('ECANCELED');
    return (await runOnDisk(call, batch)).frame();
  }
  // A client that goes on from its last settled change has heard of every outcome so far.
  const followsShortfall = session.hasJournalFallenShort && batch.entries[0]?.number !== batch.settled + 1;
  session.hasJournalFallenShort = true;
  const answer = await runOnDisk(call, batch);
  session.hasJournalFallenShort = followsShortfall || !answer.findings.isAllDone;
  return answer.frame();
}
