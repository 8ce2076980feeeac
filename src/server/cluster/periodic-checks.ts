// The periodic checks of a worker in a cluster, which hears nothing from the other servers.
import { sleep } from '../../platform/clock';
import type { Session } from '../session/session';
import type { SessionTable } from '../session/session-table';

const EVERY_MS = 500;
/** A client that has been silent for this long may have moved. */
const SILENT_MS = 2000;

/** Ends a session whose mount has moved. Its locks would block that same client at its new server. */
async function endIfMoved(session: Session): Promise<void> {
  const { connection, claim, exported } = session;
  const isSilent = !connection || exported.machine.clock.now() - connection.lastHeard > SILENT_MS;
  if (!claim || !isSilent || session.sleep.isAsleep) return;
  const { error } = await exported.run('checkClaim', claim, { asker: endIfMoved, disk: 0, kind: 'query' });
  if (error === 'superseded') session.onSuperseded();
}

/** Runs for the worker's whole life. */
export async function checkPeriodically(sessions: SessionTable): Promise<never> {
  const { exported } = sessions;
  for (;;) {
    await sleep(exported.machine.clock, EVERY_MS);
    await exported.confirmVolume(sessions.all.every(({ locks }) => locks.isEmpty));
    for (const session of sessions.all) await endIfMoved(session);
  }
}
