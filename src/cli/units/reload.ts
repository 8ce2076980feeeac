import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../../platform/failure';
import { causeOf } from '../../platform/libc';
import { EXIT } from '../run';
import { type ProcessReport, reportOf } from '../status/reports';

const POLL_MS = 20;
const TIMEOUT_MS = 10_000;

/** Has the process read its settings again, and returns what it says afterwards. */
export async function reloadProcess(pid: number): Promise<ProcessReport> {
  const before = await reportOf(pid);
  if (!before) throw new Failure('it is not mounted or serving yet, so it cannot reload. Restart the unit');
  try {
    process.kill(pid, 'SIGHUP');
  } catch (error) {
    throw new Failure(
      `cannot have process ${pid} reload (${causeOf(error)}). Run this as the account that started it`,
    );
  }
  for (const deadline = performance.now() + TIMEOUT_MS; performance.now() < deadline; await sleep(POLL_MS)) {
    const now = await reportOf(pid);
    if (now && now.reloads !== before.reloads) return now;
  }
  throw new Failure(`process ${pid} did not reload within ${TIMEOUT_MS / 1000} s. Restart the unit`);
}

/** A bare SIGHUP would let `systemctl reload` return early, and succeed with a file that is not in force. */
export async function reloadAndWait(pid: number): Promise<number> {
  const { reloadError, needsRestart } = await reloadProcess(pid);
  // The process has logged the reason itself.
  if (reloadError !== null) return EXIT.usage;
  return needsRestart.length > 0 ? EXIT.runtime : EXIT.success;
}
