// The units that should be serving or mounted, and are not.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Reports } from '../status/reports';
import { type Unit, isInUse, lacksSettings, listUnits } from './systemctl';

const STARTING_CHECKS = 10;
const CHECK_MS = 200;

export interface Trouble {
  unit: string;
  configFile: string;
  state: 'failed' | 'retrying' | 'waiting' | 'stopped';
  /** The cause, with its cure. */
  problem: string;
}

const isSilentlyStarting = ({ state, pid, statusText }: Unit): boolean =>
  state === 'activating' && pid !== 0 && /^(starting)?$/.test(statusText);

function troubleOf(unit: Unit): Trouble {
  const { name, file, state, statusText, result, pid } = unit;
  const about = { unit: name, configFile: file };
  const start = `sudo systemctl restart ${name}`;
  if ((state === 'inactive' || state === 'failed') && lacksSettings(unit)) {
    const problem = `it is enabled, and ${file} is gone. Put that back, or run: sudo systemctl disable ${name}`;
    return { ...about, state: state === 'failed' ? 'failed' : 'stopped', problem };
  }
  if (state === 'inactive')
    return { ...about, state: 'stopped', problem: `it is enabled and not running. Run: ${start}` };
  if (pid !== 0) return { ...about, state: 'waiting', problem: statusText || 'starting' };
  // After a crash, the status text is still that of the healthy process, so only `failed:` counts.
  const [, cause = `it ended (${result}): see journalctl -u ${name}`] =
    /^failed: (.*)/.exec(statusText) ?? [];
  if (state !== 'failed') return { ...about, state: 'retrying', problem: cause };
  return { ...about, state: 'failed', problem: `${cause}. Then run: ${start}` };
}

/** The problem without its "waiting for", for a line that already shows the state. */
export const causeOf = ({ problem }: Trouble): string => problem.replace(/^waiting for /, '');

export async function findTroubles({ servers, mounts, silentPids }: Reports): Promise<Trouble[]> {
  const known = new Set([...[...servers, ...mounts].map(({ pid }) => pid), ...silentPids]);
  const isWell = ({ state, pid, statusText }: Unit): boolean =>
    known.has(pid) || (state === 'active' && !statusText.startsWith('waiting'));
  let units = listUnits();
  // A unit that has just been restarted has not given its status yet.
  for (let checks = 0; checks < STARTING_CHECKS && units.some(isSilentlyStarting); checks++) {
    await sleep(CHECK_MS);
    units = listUnits();
  }
  return units.filter((unit) => isInUse(unit) && !isWell(unit)).map(troubleOf);
}
