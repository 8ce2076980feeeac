// Jobs on a mount's ledger, and on the worker's seat in a cluster.
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import type { Request } from '../../protocol/operations';
import { SeatLost, checkSeat, renewSeat } from '../cluster/seat';
import { type Claim, Ledger } from './ledger';
import { NOTHING } from './once';
import type { Look, Scope } from './scope';

const done: Look<void> = () => undefined;

/** Servers that start later would make a new directory, and no claim there would shut this one out. */
function isStillShared(scope: Scope): boolean {
  try {
    return scope.attributes.stat(scope.ledgersDirectory()).nlink > 0;
  } catch {
    return false;
  }
}

export const claimTasks = {
  claim(scope: Scope, request: Request<'claim'>): Look<void> {
    try {
      Ledger.claim(scope, request);
    } catch (error) {
      // From a claim, EROFS means that the write switch is off.
      throw hasCode(error, 'EROFS') ? new FsError('EIO') : error;
    }
    return done;
  },

  /** It takes no lock, which a claim would have to wait for. */
  checkClaim(scope: Scope, claim: Claim): Look<void> {
    Ledger.check(scope, claim);
    return done;
  },

  /** For a change on libuv's pool. The job's lock on the ledger lasts until the kept descriptor is closed. */
  keepLedger: (scope: Scope, _input: undefined) => (): void => {
    if (scope.ledger) scope.findings.kept = { ...NOTHING, fd: scope.ledger.fd };
  },

  removeLedger(scope: Scope, claim: Claim): Look<void> {
    Ledger.remove(scope, claim);
    return done;
  },

  confirmSeat(scope: Scope, { renews }: { renews: boolean }): Look<void> {
    if (scope.seat) checkSeat(scope.seat);
    if (!isStillShared(scope)) throw new SeatLost();
    if (scope.seat && renews) renewSeat(scope.seat);
    return done;
  },
};
