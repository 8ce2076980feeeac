// Write-back: runs of steps, each done once and in order, and what a client must know to accept more.
import { isOnReadOnlyDisk, removeAt, unlessMissing } from '../../../platform/files';
import { withErrnoName } from '../../../platform/libc';
import { FsError, errorCodeOf, statusOf } from '../../../protocol/errors';
import { Feature } from '../../../protocol/features';
import { LIMITS } from '../../../protocol/limits';
import type { Request } from '../../../protocol/operations';
import {
  type Expected,
  type FileVersion,
  type Receipt,
  type Step,
  WITHHELD,
  haltsLaterSteps,
} from '../../../protocol/steps';
import { refuseHiddenNames } from '../../cluster/hidden-name';
import { Ledger, Superseded } from '../ledger';
import { RECEIPTS_BYTES, Receipts, ReceiptsError, type Slot } from '../receipts';
import type { Handlers, Scope } from '../scope';
import { filesOfClient } from '../state-files';
import { StepFiles } from '../step-files';
import { STEPS } from '../steps';
import { usageOf } from './browsing';

const ROOT = { handle: 0, path: '', ino: 0n, generation: 0 };

/** What the step builds on was not done. */
class Unfounded extends Error {}

class Run {
  readonly files: StepFiles;

  constructor(
    private readonly scope: Scope,
    private readonly receipts: Receipts,
  ) {
    this.files = new StepFiles(scope, (expected) => this.versionOf(expected));
  }

  /** It ends early where a step has to wait: for an earlier one, or for a lease. */
  carryOut({ first, settled, steps }: Request<'deliver'>): Receipt[] {
    const results: Receipt[] = [];
    let haltedAt = first - 1 <= settled ? 0 : this.receipts.ended(first - 1)?.haltedAt;
    for (const [index, step] of steps.entries()) {
      if (haltedAt === undefined) break;
      // A client that knows of a halt has itself withheld all that it had accepted by then.
      const haltedBefore: number = haltedAt > settled ? haltedAt : 0;
      try {
        const slot = this.settle(first + index, step, haltedBefore);
        if (slot) results.push(slot.receipt);
        haltedAt = slot?.haltedAt;
      } catch (error) {
        // A receipt cannot be written. The client must still hear of the steps that were done.
        if (results.length === 0) throw error;
        break;
      }
    }
    return results;
  }

  private settle(number: number, step: Step, haltedAt: number): Slot | undefined {
    const earlier = this.receipts.slotFor(number);
    if (!earlier) return this.refuseInDoubt(number);
    // Its receipt has been overwritten, so this request is from a client that has since been replaced.
    if (earlier.number > number) return { ...earlier, receipt: { ...WITHHELD, repeated: true } };
    const isRepeat = earlier.number === number;
    if (isRepeat && earlier.hasEnded)
      return { ...earlier, receipt: { ...earlier.receipt, repeated: true, ttl: 0 } };
    const slot: Slot = { number, hasEnded: true, haltedAt, receipt: WITHHELD };
    try {
      if (haltedAt === 0)
        slot.receipt = this.attempt(number, step, isRepeat ? earlier.receipt.left : undefined);
    } catch (error) {
      if (error instanceof ReceiptsError) throw error;
      const code = error instanceof Unfounded ? undefined : (errorCodeOf(withErrnoName(error)) ?? 'EIO');
      if (code === 'EAGAIN') return undefined;
      if (code) slot.receipt = { ...WITHHELD, outcome: 'refused', error: statusOf(code) };
      if (code && haltsLaterSteps(code)) slot.haltedAt = number;
    }
    this.receipts.write(slot);
    return slot;
  }

  /** Its slot is damaged, so it may have been done before. */
  private refuseInDoubt(number: number): Slot {
    const receipt: Receipt = { ...WITHHELD, outcome: 'refused', error: statusOf('EIO') };
    const slot = { number, hasEnded: true, haltedAt: number, receipt };
    this.receipts.haltForDamage(slot);
    return slot;
  }

  private attempt(number: number, step: Step, foundEarlier: FileVersion | undefined): Receipt {
    const { scope, files } = this;
    refuseHiddenNames(scope, [step.at.path, step.at.name, step.to?.path, step.to?.name]);
    // A Buffer arrives on this thread as a plain Uint8Array.
    step.data = Buffer.from(step.data.buffer, step.data.byteOffset, step.data.length);
    const begin = (left: FileVersion): void =>
      this.receipts.write({ number, hasEnded: false, haltedAt: 0, receipt: { ...WITHHELD, left } });
    const { left, ttl = 0 } = STEPS[step.kind]({ scope, files, step, foundEarlier, begin });
    return { outcome: 'done', error: 0, repeated: foundEarlier !== undefined, ttl, left };
  }

  private versionOf(expected: Expected): FileVersion {
    const version = expected.after === 0 ? expected : this.receipts.ended(expected.after)?.receipt.left;
    if (!version || version.ino === 0n) throw new Unfounded();
    return version;
  }
}

export const delivery: Handlers<'deliver' | 'endJournal' | 'forgetClient' | 'room'> = {
  deliver(scope, request) {
    const { first, settled, steps } = request;
    const isInRange = first > 0 && first + steps.length - settled <= LIMITS.unsettledSteps;
    if (!isInRange || steps.length > LIMITS.stepsPerRequest) throw new FsError('EINVAL');
    // If the root has gone, that must show before anything is done.
    scope.resolve(ROOT);
    const taken = Receipts.take(scope, request.journal, () => {
      // After `forgetClient`, steps that were delayed on their way must not pass for new ones.
      const { sessionClaim } = scope.sessionFiles;
      if (steps.length > 0 && sessionClaim && !Ledger.hold(scope, sessionClaim)) throw new Superseded();
    });
    if (!taken) return () => ({ receipts: [], files: [] });
    const run = new Run(scope, taken);
    try {
      const receipts = run.carryOut(request);
      return () => ({ receipts, files: run.files.describeTouched() });
    } finally {
      taken.release();
    }
  },

  endJournal(scope, { journal }) {
    Receipts.remove(scope, journal);
    return () => ({});
  },

  forgetClient(scope, { client }) {
    Ledger.removeAllOf(scope, client);
    const directory = scope.receiptsDirectory();
    for (const name of filesOfClient(directory, client))
      unlessMissing(() => removeAt(directory, name, false));
    return () => ({});
  },

  room(scope, { target }) {
    // Somebody has removed their directory. Without this answer, a client lets no change return early.
    if (scope.attributes.peek(scope.receiptsDirectory(), '').nlink === 0) throw new FsError('ENOSYS');
    // A client of 0.1.0 does not ask for its receipts' room beforehand.
    if (!(scope.features & Feature.cleanUp)) {
      const { blocks, blocksAvailable, blockSize } = usageOf(scope.receiptsDirectory());
      if (blocks > 0 && blocksAvailable * blockSize < RECEIPTS_BYTES) throw new FsError('ENOSPC');
    }
    const fd = scope.resolve(target);
    const room = { ...usageOf(fd), isReadOnly: isOnReadOnlyDisk(fd) };
    return () => ({ ...room, timeMs: scope.clock.wallMs() });
  },
};
