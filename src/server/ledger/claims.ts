// A mount's ledger also says which of its sessions may change files: its header has that session's epoch.
// A job holds a shared lock on the ledger from before it reads the epoch until its changes are made. A claim writes
// a new epoch and then takes the lock exclusively, which fences off all earlier sessions.
import { constants, fstatSync, ftruncateSync, writeSync } from 'node:fs';
import { hasCode, isFull } from '../../platform/libc';
import { setWholeFileLock } from '../../platform/locks';
import type { Batch } from '../../protocol/changes';
import { batchNeedsClaim } from '../../protocol/claims';
import { readUint53, writeUint53 } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { Request } from '../../protocol/operations';
import { MOUNT_LEDGER } from '../compat/ledger-formats';
import type { Claim, Scope } from '../disk/scope';
import { JobAborted } from '../disk/job-aborted';
import { Ledger, bytesOfLedger } from './ledger';
import { readHeader } from './slots';

const EPOCH_AT = 16;

export const MOUNT_LEDGER_DAMAGE =
  'a ledger is damaged, so a change that was under way on its client may fail with EIO';

/** Undefined if the ledger is damaged, or from a later release. The client then starts a new ledger. */
function epochOf({ volume }: Scope, { fd }: Ledger): number | undefined {
  const { firstLine } = MOUNT_LEDGER;
  volume.refresh(fd);
  const header = readHeader(fd);
  return header.toString('latin1', 0, firstLine.length) === firstLine
    ? readUint53(header, EPOCH_AT)
    : undefined;
}

/** On a full disk, this empties the ledger instead, which fences off every session, and returns false. */
function writeEpoch({ volume }: Scope, { fd }: Ledger, epoch: number): boolean {
  try {
    const bytes = Buffer.alloc(8);
    writeUint53(bytes, epoch, 0);
    writeSync(fd, bytes, 0, bytes.length, EPOCH_AT);
    volume.publish(fd);
    return true;
  } catch (error) {
    if (!isFull(error)) throw error;
    ftruncateSync(fd, 0);
    return false;
  }
}

/** The ledger is sparse, but has its full size at once: GlusterFS would cache a file of up to 64 KiB whole. */
function createLedger(scope: Scope, id: string): Ledger {
  const ledger = Ledger.create(scope, MOUNT_LEDGER, id, constants.O_EXCL);
  try {
    ftruncateSync(ledger.fd, bytesOfLedger(MOUNT_LEDGER));
    writeSync(ledger.fd, MOUNT_LEDGER.firstLine, 0);
  } catch (error) {
    ledger.remove();
    throw error;
  }
  return ledger;
}

/**
 * Fences off earlier sessions. EAGAIN while one of them has a change in flight; it can start no other.
 * ENOENT if they are fenced off, but the ledger is missing or unusable, so their outcomes are unknown.
 */
export function makeClaim(scope: Scope, { ledger: id, epoch, isNew }: Request<'claim'>): void {
  const ledger = isNew ? createLedger(scope, id) : Ledger.open(scope, MOUNT_LEDGER, id);
  if (!ledger) throw new FsError('ENOENT');
  const earlier = epochOf(scope, ledger);
  // A delayed claim must not displace a newer one.
  if (earlier !== undefined && earlier > epoch) throw new FsError('ESTALE');
  const isUsable = earlier !== undefined && writeEpoch(scope, ledger, epoch);
  setWholeFileLock(ledger.fd, 'write');
  setWholeFileLock(ledger.fd, 'unlock');
  if (isUsable) return;
  if (earlier === undefined && fstatSync(ledger.fd).size > 0) ledger.reportDamage(MOUNT_LEDGER_DAMAGE);
  ledger.remove();
  throw new FsError(isNew ? 'ENOSPC' : 'ENOENT');
}

/** Throws unless the session may still change files. It takes no lock, which a claim would have to wait for. */
export function checkClaim(
  scope: Scope,
  claim: Claim,
  ledger = Ledger.open(scope, MOUNT_LEDGER, claim.ledger),
): void {
  if (!ledger || epochOf(scope, ledger) !== claim.epoch) throw new JobAborted('superseded');
  // This comes last: the ledger's lock counts only if the worker still has its liveness lock.
  scope.volume.checkLocks();
}

/** Whether the batch must hold the mount's claim. On a shared volume, so must one that writes no note there. */
export const isFenced = ({ volume }: Scope, batch: Batch): boolean =>
  (batch.journal === '' && batch.entries.some(({ number }) => number !== 0)) ||
  (volume.isShared && batchNeedsClaim(batch));

/** For a ledger that cannot be written. A shared volume needs it as a fence, and lets only a removal make room. */
export function goOnWithout({ volume }: Scope, ledger: Ledger, error: unknown, makesRoom: boolean): void {
  if (!volume.isShared) ledger.remove();
  else if (!(makesRoom && isFull(error))) throw error;
}

/** Holds off new claims until the job ends. A lone server can do without a ledger that was removed. */
export function holdClaim(scope: Scope, claim: Claim): Ledger | undefined {
  const { isShared } = scope.volume;
  try {
    const ledger = Ledger.open(scope, MOUNT_LEDGER, claim.ledger);
    if (ledger) setWholeFileLock(ledger.fd, 'read');
    if (ledger || isShared) checkClaim(scope, claim, ledger);
    return ledger;
  } catch (error) {
    // EAGAIN means that a new claim has the lock. If a lone server's disk fails, the next session does without it.
    const isFailing = !isShared && !hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM');
    throw hasCode(error, 'EAGAIN') || isFailing ? new JobAborted('superseded') : error;
  }
}

/** Fences off a dead client and removes its mount ledgers. EAGAIN while one of its changes is in flight. */
export function endClaimsOf(scope: Scope, client: string): void {
  for (const ledger of Ledger.allOf(scope, MOUNT_LEDGER, client)) {
    ftruncateSync(ledger.fd, 0);
    setWholeFileLock(ledger.fd, 'write');
    ledger.remove();
  }
}
