// When the locks of read-only devices give way. The kernel does not tell who is waiting for a lock, so the turn comes
// whether or not anybody is. It goes by the wall clock, so that it is the same for every session, worker and server
// of a cluster: otherwise readers could pass a lock from one to the next.
import type { Clock } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';

/** Each period ends with the turn. */
const msLeftOfPeriod = (clock: Clock): number =>
  LIMITS.writersTurnEveryMs - (Math.floor(clock.wallMs()) % LIMITS.writersTurnEveryMs);

/** 0 during the turn. */
export const msUntilWritersTurn = (clock: Clock): number =>
  Math.max(msLeftOfPeriod(clock) - LIMITS.writersTurnMs, 0);

/** How long a reader must wait to lock another file. The wait begins early, so that short locks end by themselves. */
export function msUntilReadersMayLock(clock: Clock): number {
  return msUntilWritersTurn(clock) <= LIMITS.writersTurnNoticeMs ? msLeftOfPeriod(clock) : 0;
}
