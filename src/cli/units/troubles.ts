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
  // After a crash, its last words are those of a healthy process.
  const [, cause = `it ended (${result}): see journalctl -u ${name}`] =
    /^failed: (.*)/.exec(statusText) ?? [];
  if (state !== 'failed') return { ...about, state: 'retrying', problem: cause };
  return { ...about, state: 'failed', problem: `${cause}. Then run: ${start}` };
}

/** For a line that has the state already. */
export const causeOf = ({ problem }: Trouble): string => problem.replace(/^waiting for /, '');

export async function findTroubles({ servers, mounts, silentPids }: Reports): Promise<Trouble[]> {
  const known = new Set([...[...servers, ...mounts].map(({ pid }) => pid), ...silentPids]);
  const isWell = ({ state, pid, statusText }: Unit): boolean =>
    known.has(pid) || (state === 'active' && !statusText.startsWith('waiting'));
  let units = listUnits();
  // Between two tries it has said nothing yet.
  for (let checks = 0; checks < STARTING_CHECKS && units.some(isSilentlyStarting); checks++) {
    await sleep(CHECK_MS);
    units = listUnits();
  }
  return units.filter((unit) => isInUse(unit) && !isWell(unit)).map(troubleOf);
}
