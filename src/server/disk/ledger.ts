// One mount's ledger: a file that says which of its sessions may change files, and what became of its latest
// tickets. A job holds a shared lock on it from before it reads the session's number until its change is made.
// A claim writes a new number and then takes the lock alone, so after it no earlier session can change anything.
import { constants, fdatasyncSync, fstatSync, ftruncateSync, writeSync } from 'node:fs';
import { forgetCachedPages, openAt, removeAt, unlessMissing } from '../../platform/files';
import { hasCode, isFull } from '../../platform/libc';
import { setWholeFileLock } from '../../platform/locks';
import { LEDGER_ID_BYTES } from '../../protocol/claims';
import { Reader, type Value, Writer, bool, count, struct, time } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { identity } from '../../protocol/identity';
import { LIMITS } from '../../protocol/limits';
import type { Request } from '../../protocol/operations';
import { checkSeat } from '../cluster/seat';
import type { Scope } from './scope';
import { SLOT_BYTES, readBytes, readSlot, writeSlot } from './slots';
import { fileNameOf, filesOfClient, keepDamaged, removeOldest } from './state-files';

const FIRST_LINE = 'netfs-ledger-1\n';
/** Nearly all of it stays a hole. GlusterFS would cache a file of up to 64 KiB whole. */
const FILE_BYTES = (1 + LIMITS.ledgerSlots) * SLOT_BYTES;
const EPOCH_AT = 16;

const note = struct({
  /** The ticket's. 0 once the change has failed. */
  number: count,
  hasEnded: bool,
  begunAtMs: count,
  /** What had the name before the change or, once it has ended, what it made. Nothing has the inode number 0. */
  file: identity,
  /** Before the change: the size of the file to append to, and when the directory had last changed. */
  size: count,
  dirChangedAt: time,
});
export type Note = Value<typeof note>;

export type Claim = Pick<Request<'claim'>, 'ledger' | 'epoch'>;

/** The mount has gone on in another session, and nothing was done. */
export class Superseded extends Error {}

const writer = new Writer();

const nameOf = ({ ledger }: Claim): string => fileNameOf(ledger, LEDGER_ID_BYTES);

function offsetOf(slot: number): number {
  if (slot >= LIMITS.ledgerSlots) throw new FsError('EINVAL');
  return (1 + slot) * SLOT_BYTES;
}

export class Ledger {
  private constructor(
    private readonly scope: Scope,
    private readonly claim: Claim,
    readonly fd: number,
  ) {}

  /**
   * EAGAIN while an earlier session is in the middle of a change. It can start no other.
   * ENOENT if they are all shut out, but the ledger can tell nothing of them.
   */
  static claim(scope: Scope, request: Request<'claim'>): void {
    const ledger = request.isNew ? Ledger.create(scope, request) : Ledger.open(scope, request);
    if (!ledger) throw new FsError('ENOENT');
    const epoch = ledger.readEpoch();
    // A claim too can be delayed.
    if (epoch !== undefined && epoch > request.epoch) throw new FsError('ESTALE');
    const isUsable = epoch !== undefined && ledger.writeEpoch();
    setWholeFileLock(ledger.fd, 'write');
    setWholeFileLock(ledger.fd, 'unlock');
    if (isUsable) return;
    if (epoch === undefined && fstatSync(ledger.fd).size > 0) ledger.reportDamage();
    Ledger.remove(scope, request);
    throw new FsError(request.isNew ? 'ENOSPC' : 'ENOENT');
  }

  /** Until the job ends. A lone server can do without a ledger that somebody has removed. */
  static hold(scope: Scope, claim: Claim): Ledger | undefined {
    try {
      const ledger = Ledger.open(scope, claim);
      if (!ledger && !scope.seat) return undefined;
      if (!ledger) throw new Superseded();
      setWholeFileLock(ledger.fd, 'read');
      ledger.check();
      return ledger;
    } catch (error) {
      // A claim has the lock. Or a lone server's own disk is failing, and the next session does without it.
      const isFailing = !scope.seat && !hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM');
      throw hasCode(error, 'EAGAIN') || isFailing ? new Superseded() : error;
    }
  }

  static check(scope: Scope, claim: Claim): void {
    const ledger = Ledger.open(scope, claim);
    if (!ledger) throw new Superseded();
    ledger.check();
  }

  static remove(scope: Scope, claim: Claim): void {
    unlessMissing(() => removeAt(scope.ledgersDirectory(), nameOf(claim), false));
  }

  /** For a client that has died. EAGAIN while one of its changes is under way. None starts after this. */
  static removeAllOf(scope: Scope, client: string): void {
    const directory = scope.ledgersDirectory();
    for (const name of filesOfClient(directory, client)) {
      const fd = unlessMissing(() => scope.own(openAt(directory, name, constants.O_RDWR)));
      if (fd === undefined) continue;
      ftruncateSync(fd, 0);
      setWholeFileLock(fd, 'write');
      unlessMissing(() => removeAt(directory, name, false));
    }
  }

  private static open(scope: Scope, claim: Claim): Ledger | undefined {
    const fd = unlessMissing(() => openAt(scope.ledgersDirectory(), nameOf(claim), constants.O_RDWR));
    return fd === undefined ? undefined : new Ledger(scope, claim, scope.own(fd));
  }

  private static create(scope: Scope, claim: Claim): Ledger {
    const directory = scope.ledgersDirectory();
    const name = nameOf(claim);
    removeOldest(directory, LIMITS.ledgers);
    const fd = scope.own(
      openAt(directory, name, constants.O_RDWR | constants.O_CREAT | constants.O_EXCL, 0o600),
    );
    try {
      ftruncateSync(fd, FILE_BYTES);
      writeSync(fd, FIRST_LINE, 0);
    } catch (error) {
      Ledger.remove(scope, claim);
      throw error;
    }
    return new Ledger(scope, claim, fd);
  }

  /** Throws unless the session may still change files. */
  check(): void {
    if (this.readEpoch() !== this.claim.epoch) throw new Superseded();
    // Last, since the lock on the ledger is worth nothing without it.
    if (this.scope.seat) checkSeat(this.scope.seat);
  }

  /** EIO if it is damaged, since nobody knows then whether the change was made. */
  noteAt(slot: number): Note {
    const offset = offsetOf(slot);
    const found =
      offset + SLOT_BYTES <= fstatSync(this.fd).size ? readSlot(note, this.fd, offset) : undefined;
    if (found) return found;
    this.reportDamage();
    throw new FsError('EIO');
  }

  /** Before the change. False if it goes unnoted: a removal from a full volume, or any on a lone server's failing disk. */
  begin(slot: number, begun: Note, makesRoom: boolean): boolean {
    const offset = offsetOf(slot);
    try {
      writeSlot(note, begun, this.fd, offset);
      this.publish();
      return true;
    } catch (error) {
      if (!this.scope.seat) Ledger.remove(this.scope, this.claim);
      else if (!makesRoom || !isFull(error)) throw error;
      return false;
    }
  }

  /** If this is lost, the files themselves tell how far the change got. */
  end(slot: number, ended: Note): void {
    try {
      writeSlot(note, ended, this.fd, offsetOf(slot));
    } catch {
      // The change stands, and its reply must say so.
    }
  }

  /** On a full disk it empties the file instead, which shuts every session out. */
  private writeEpoch(): boolean {
    try {
      writer.offset = 0;
      count.write(writer, this.claim.epoch);
      writeSync(this.fd, writer.buffer, 0, writer.offset, EPOCH_AT);
      this.publish();
      return true;
    } catch (error) {
      if (!isFull(error)) throw error;
      ftruncateSync(this.fd, 0);
      return false;
    }
  }

  /** Undefined if the file is damaged, or from a later release. The client then starts another. */
  private readEpoch(): number | undefined {
    if (this.scope.seat) forgetCachedPages(this.fd);
    const header = readBytes(this.fd, 0);
    if (header.toString('latin1', 0, FIRST_LINE.length) !== FIRST_LINE) return undefined;
    return count.read(new Reader(header.subarray(EPOCH_AT)));
  }

  private reportDamage(): void {
    const kept = keepDamaged(this.scope.ledgersDirectory(), nameOf(this.claim));
    this.scope.warn(
      `a ledger is damaged, so a change that was under way on its client may fail with EIO. ${kept}`,
    );
  }

  /** Other servers must find it, even if this machine stops. */
  private publish(): void {
    if (this.scope.seat) fdatasyncSync(this.fd);
  }
}
