// The jobs on ledgers that change no exported file.
import { isOnReadOnlyDisk } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import type { Request } from '../../protocol/operations';
import { JOURNAL_LEDGER, MOUNT_LEDGER } from '../compat/ledger-formats';
import { usageOf } from '../disk/browsing';
import { type Claim, type Handlers, type ReadResult, NO_RESULT, type Scope } from '../disk/scope';
import { checkClaim, endClaimsOf, makeClaim } from './claims';
import { Ledger, bytesOfLedger } from './ledger';

export const claimTasks = {
  claim(scope: Scope, request: Request<'claim'>): ReadResult<void> {
    try {
      makeClaim(scope, request);
    } catch (error) {
      // The client would take EROFS from a claim to mean that the write switch is off.
      throw hasCode(error, 'EROFS') ? new FsError('EIO') : error;
    }
    return NO_RESULT;
  },

  checkClaim(scope: Scope, claim: Claim): ReadResult<void> {
    checkClaim(scope, claim);
    return NO_RESULT;
  },

  removeLedger(scope: Scope, { ledger }: Claim): ReadResult<void> {
    Ledger.open(scope, MOUNT_LEDGER, ledger)?.remove();
    return NO_RESULT;
  },
};

export const ledgerHandlers: Handlers<'endJournal' | 'forgetClient' | 'room'> = {
  endJournal(scope, { journal }) {
    Ledger.open(scope, JOURNAL_LEDGER, journal)?.remove();
    return () => ({});
  },

  forgetClient(scope, { client }) {
    endClaimsOf(scope, client);
    for (const ledger of Ledger.allOf(scope, JOURNAL_LEDGER, client)) ledger.remove();
    return () => ({});
  },

  room(scope, { target }) {
    const ledgers = scope.stateDirectory(JOURNAL_LEDGER.directory);
    // The ledgers' directory has been removed. After this error, the client lets no change return early.
    if (scope.attributes.peek(ledgers, '').nlink === 0) throw new FsError('ENOSYS');
    // A client of 0.1.0 does not ask for its ledger's room beforehand.
    if (!(scope.features & Feature.cleanUp)) {
      const { blocks, blocksAvailable, blockSize } = usageOf(ledgers);
      if (blocks > 0 && blocksAvailable * blockSize < bytesOfLedger(JOURNAL_LEDGER))
        throw new FsError('ENOSPC');
    }
    const fd = scope.resolve(target);
    const room = { ...usageOf(fd), isReadOnly: isOnReadOnlyDisk(fd) };
    return () => ({ ...room, timeMs: scope.clock.wallMs() });
  },
};
