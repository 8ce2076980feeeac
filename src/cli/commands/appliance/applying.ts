// Puts changed settings into effect: by a reload where that is enough, and otherwise by a restart that harms nobody.
import { quoteForShell } from '../../../config/shell-quote';
import type { Role } from '../../../config/settings';
import { Failure } from '../../../platform/failure';
import { print } from '../../run';
import { type MountReport, type ServerReport, collectReports } from '../../status/reports';
import { reloadProcess } from '../../units/reload';
import { isInUse, restartUnit, unitNamed } from '../../units/systemctl';
import { placeOf } from './lookup';
import { unmountUnlessInUse } from './unmounting';

/** The export or mount whose settings are changed. */
export interface Subject {
  file: string;
  role: Role;
  directory: string;
  running: ServerReport | MountReport | undefined;
  /** Undefined if no unit may be touched. */
  unit: string | undefined;
}

const listOf = (keys: string[]): string => keys.join(', ');

/** Returns the keys that need a restart. */
async function reload({ running }: Subject, keys: string[], undo: () => void): Promise<string[]> {
  if (!running || (running.role === 'client' && running.starting !== null)) return keys;
  const { reloadError, needsRestart } = await reloadProcess(running.pid);
  if (reloadError === null) return keys.filter((key) => needsRestart.includes(key));
  undo();
  await reloadProcess(running.pid);
  throw new Failure(`nothing is changed, since the new settings were refused: ${reloadError}`);
}

/** Goes back to the earlier settings if the unit ran with those, and does not start with the new. */
function restart(unit: string, wasRunning: boolean, undo: () => void): void {
  try {
    restartUnit(unit);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    if (!wasRunning) throw new Failure(`the settings are saved, but ${error.message}`);
    undo();
    restartUnit(unit);
    throw new Failure(`the earlier settings are back, since with the new ones ${error.message}`);
  }
}

/** Throws unless the unit serves or has mounted. */
export async function requireWorking(unit: string, done: string): Promise<ServerReport | MountReport> {
  const { pid, statusText = '' } = unitNamed(unit) ?? {};
  const { servers, mounts } = await collectReports();
  const report = [...servers, ...mounts].find((each) => each.pid === pid);
  const problem = report?.role === 'server' ? report.unavailable : report?.starting;
  if (report && problem === null) return report;
  throw new Failure(`${done}, and ${unit} is not ready yet: ${problem ?? statusText}. See netfs status`);
}

export async function putIntoEffect(subject: Subject, keys: string[], undo: () => void): Promise<void> {
  const { file, role, directory, running, unit } = subject;
  const saved = `${listOf(keys)} ${keys.length === 1 ? 'is' : 'are'} set in ${file}`;
  const waiting = await reload(subject, keys, undo);
  if (waiting.length === 0) return print(`${saved}, and in effect.`);
  const state = unit === undefined ? undefined : unitNamed(unit);
  if (running && running.pid !== state?.pid)
    return print(
      `${saved}. To put ${listOf(waiting)} into effect, restart the ${role} (process ${running.pid}).`,
    );
  if (!state || !isInUse(state) || state.state === 'inactive') return print(`${saved}, for the next start.`);
  const use = role === 'client' ? unmountUnlessInUse(placeOf(directory)) : undefined;
  if (use !== undefined)
    return print(
      `${saved}, but ${listOf(waiting)} is not in effect yet. That needs a restart of the mount, and ${use}.`,
      `Once it is free, run this command again. To force it, and break its open files: sudo systemctl restart ${quoteForShell(state.name)}`,
    );
  restart(state.name, running !== undefined, undo);
  await requireWorking(state.name, saved);
  print(`${saved}, and in effect after a restart of ${state.name}.`);
  if (role === 'server' && waiting.includes('port'))
    print('Each device needs the new port too: sudo netfs set MOUNTPOINT port=PORT');
}
