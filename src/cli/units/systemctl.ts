// What systemd says of NetFS's units, and starting and stopping them.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { SYSTEM_SETTINGS, tomlFilesIn } from '../../config/locations';
import type { Role } from '../../config/settings';
import { Failure } from '../../platform/failure';

const PROPERTIES = 'Id,LoadState,UnitFileState,ActiveState,StatusText,Result,MainPID';
const ASK_MS = 5000;

export interface Unit {
  name: string;
  /** The unit's settings file. */
  file: string;
  isEnabled: boolean;
  /** systemd's word: active, activating, failed, inactive and so on. */
  state: string;
  /** What its process said last. */
  statusText: string;
  result: string;
  pid: number;
}

const hasSystemd = (): boolean => existsSync('/run/systemd/system');

const systemctl = (args: string[], timeout?: number) =>
  spawnSync('systemctl', ['--no-ask-password', ...args], { encoding: 'utf8', timeout });

/** False for settings that this user may not look at. */
export function lacksSettings({ file }: Unit): boolean {
  try {
    return statSync(file, { throwIfNoEntry: false }) === undefined;
  } catch {
    return false;
  }
}

/** systemd remembers a failure until the next boot, even of a unit that has since been disabled and lost its settings. */
export const isInUse = (unit: Unit): boolean =>
  unit.isEnabled || (unit.state === 'failed' ? !lacksSettings(unit) : unit.state !== 'inactive');

export function unitFor(role: Role, file: string): string {
  const name = basename(file, '.toml');
  return name === role ? `netfs-${role}` : `netfs-${role}@${name}`;
}

function show(names: string[]): Map<string, string>[] {
  if (!hasSystemd()) return [];
  const { stdout } = systemctl(['show', `--property=${PROPERTIES}`, '--', ...names], ASK_MS);
  return (stdout ?? '')
    .split('\n\n')
    .map(
      (block) =>
        new Map([...block.matchAll(/^(\w+)=(.*)$/gm)].map(([, key = '', value = '']) => [key, value])),
    )
    .filter((unit) => unit.get('LoadState') === 'loaded');
}

/** The units that are loaded, and those that the installed settings could be for. Empty without systemd. */
export function listUnits(): Unit[] {
  if (!hasSystemd()) return [];
  const possible = tomlFilesIn(SYSTEM_SETTINGS)
    .filter((file) => /^[\w.:-]+$/.test(basename(file)))
    .flatMap((file) => [unitFor('server', file), unitFor('client', file)]);
  const units = new Map<string, Unit>();
  for (const unit of show(['netfs-server*.service', 'netfs-client*.service', ...possible])) {
    const [, name = '', role, instance] =
      /^(netfs-(server|client)(?:@(.+))?)\.service$/.exec(unit.get('Id') ?? '') ?? [];
    if (!role) continue;
    units.set(name, {
      name,
      file: join(SYSTEM_SETTINGS, `${instance ?? role}.toml`),
      isEnabled: unit.get('UnitFileState')?.startsWith('enabled') ?? false,
      state: unit.get('ActiveState') ?? '',
      statusText: unit.get('StatusText') ?? '',
      result: unit.get('Result') ?? '',
      pid: Number(unit.get('MainPID')),
    });
  }
  return [...units.values()];
}

export function requireRoot(command: string, takesConfig: boolean): void {
  if (process.geteuid?.() === 0) return;
  const other = takesConfig ? ', or name settings of your own with --config=FILE' : '';
  throw new Failure(
    `netfs ${command} works on ${SYSTEM_SETTINGS}, which needs root. Run it with sudo${other}`,
  );
}

export function requireUnits(role: Role, withoutUnits: string): void {
  if (!hasSystemd()) throw new Failure(`systemd is not running here. Without it, use: ${withoutUnits}`);
  if (show([`netfs-${role}.service`]).length === 0)
    throw new Failure("NetFS's units are not installed. Install its package, or run: sudo ./install.sh");
}

export const unitNamed = (name: string): Unit | undefined => listUnits().find((unit) => unit.name === name);

function start(name: string, command: string[]): void {
  systemctl(['reset-failed', name], ASK_MS);
  if (systemctl([...command, name]).status === 0) return;
  const cause = unitNamed(name)?.statusText.replace(/^failed: /, '');
  throw new Failure(`${name} did not start: ${cause || `see journalctl -u ${name}`}`);
}

/** These two return once the unit has started. */
export const enableUnit = (name: string): void => start(name, ['enable', '--now']);
export const restartUnit = (name: string): void => start(name, ['restart']);

function demand(verb: 'stop' | 'disable', name: string): void {
  const { status, stderr } = systemctl([verb, name]);
  if (status !== 0)
    throw new Failure(`cannot ${verb} ${name} (${stderr.trim()}). See: systemctl status ${name}`);
}

export const stopUnit = (name: string): void => demand('stop', name);

/** Also has systemd forget a failure of the unit, and its place in the order at shutdown. */
export function disableUnit(name: string): void {
  demand('disable', name);
  systemctl(['reset-failed', name], ASK_MS);
  systemctl(['stop', `netfs-mounted@${name}.service.target`], ASK_MS);
}
