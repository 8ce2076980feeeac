// Waits until a running server has acted on a change of its devices.
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../../../platform/failure';
import type { SessionStatus } from '../../../server/types';
import { collectReports } from '../../status/reports';
import { type DeviceList, processOf } from './export';

const CHECK_MS = 50;
const PATIENCE_MS = 10_000;

/** Guesses from its command line whether a process that does not answer is the server of that file. */
function mayServe(pid: number, file: string): boolean {
  try {
    const command = readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    const namesItsFile = /\0(--config[=\0]|-c)/.test(command);
    return command.includes('netfs_server') && (!namesItsFile || command.includes(basename(file)));
  } catch {
    return false;
  }
}

/** Throws a Failure with `complaint` if that takes too long. */
export async function untilSessions(
  { file }: DeviceList,
  areRight: (clients: SessionStatus[]) => boolean,
  complaint: string,
): Promise<void> {
  for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(CHECK_MS)) {
    const { servers, silentPids } = await collectReports();
    const running = processOf(file, servers);
    // The workers of a supervisor that hangs go on serving.
    if (running ? areRight(running.clients) : !silentPids.some((pid) => mayServe(pid, file))) return;
    if (performance.now() > deadline) throw new Failure(complaint);
  }
}
