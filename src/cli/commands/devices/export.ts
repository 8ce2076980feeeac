// This folder owns `netfs invite`, `devices` and `revoke`. This file finds the export that they act on.
//
// The trade-off: they change files, which the server notices, so it needs no socket that takes commands.
import { existsSync, realpathSync } from 'node:fs';
import { loadSettings, roleOfFile } from '../../../config/load';
import { SYSTEM_SETTINGS, absolutePath, tomlFilesIn } from '../../../config/locations';
import type { Settings } from '../../../config/settings';
import { quoteForShell } from '../../../config/shell-quote';
import { Failure } from '../../../platform/failure';
import { DeviceStore, deviceDirectoryOf } from '../../../server/devices/store';
import { type ProcessReport, type ServerReport, collectReports } from '../../status/reports';
import { requireRoot } from '../../units/systemctl';
import { settingsInUse, unlessMistaken } from '../appliance/settings-files';

/** All that listing, granting and revoking need. They must work even while the settings have a mistake. */
export interface DeviceList {
  file: string;
  root: string;
  store: DeviceStore;
  settings: Settings<'server'> | undefined;
}

export interface SharedExport extends DeviceList {
  settings: Settings<'server'>;
}

const settingsIn = (file: string): Settings<'server'> => loadSettings('server', { file, flags: {} });

export function deviceListOf(file: string): DeviceList {
  const settings = unlessMistaken(() => settingsIn(file));
  const { root = `the export of ${file}`, cluster } = settings ?? {};
  return { file, root, settings, store: new DeviceStore(deviceDirectoryOf(file), cluster !== undefined) };
}

export const exportOf = (file: string): SharedExport => ({
  ...deviceListOf(file),
  settings: settingsIn(file),
});

const hasDevices = (file: string): boolean => existsSync(deviceDirectoryOf(file));

/** The settings that `--config` names, or else those of the installed appliance. */
export async function findFiles(command: string, config: string | undefined): Promise<string[]> {
  if (config !== undefined) {
    const given = absolutePath(config);
    // The devices go by the name under which the server knows its file.
    const file = (await runningServerOf({ file: given }))?.configFile ?? given;
    if (hasDevices(file) || roleOfFile(file) === 'server') return [file];
    throw new Failure(`${file} is a client's. Run this on the server, with the server's settings`, 'usage');
  }
  requireRoot(command, true);
  const inUse = new Set(settingsInUse('server').map(({ file }) => file));
  const files = tomlFilesIn(SYSTEM_SETTINGS).filter((file) => inUse.has(file) || hasDevices(file));
  if (files.length === 0)
    throw new Failure(
      `nothing is shared in ${SYSTEM_SETTINGS}. Run 'sudo netfs share DIR' on the server first`,
    );
  return files;
}

export function isSameFile(a: string, b: string): boolean {
  try {
    return realpathSync(a) === realpathSync(b);
  } catch {
    return a === b;
  }
}

/** The running server or client that has these settings. */
export const processOf = <R extends ProcessReport>(file: string, reports: R[]): R | undefined =>
  reports.find(({ configFile }) => configFile !== null && isSameFile(configFile, file));

/** The advice for a command that needs one of these exports. */
export const chooseAmong = (exports: DeviceList[]): string =>
  `Add ${exports.map(({ file, root }) => `--config=${quoteForShell(file)} for ${root}`).join(', or ')}`;

export async function runningServerOf({ file }: Pick<DeviceList, 'file'>): Promise<ServerReport | undefined> {
  return processOf(file, (await collectReports()).servers);
}

/** True if either allows writing: the running server decides now, and the file from the next reload. */
export const mayWrite = (settings: DeviceList['settings'], running: ServerReport | undefined): boolean =>
  settings?.readWrite === true || running?.readWrite === true;

/** A null name is that of an invitation which takes the name of the machine that uses it. */
export const nameOf = ({ name }: { name: string | null }): string => name ?? '(any name)';

export function withStore<T>({ store }: DeviceList, work: (store: DeviceStore) => T): T {
  try {
    return work(store);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === undefined) throw error;
    const cure = ['EACCES', 'EPERM'].includes(code)
      ? 'Run this as the account that starts the server'
      : 'Check that it is a directory, on a sound and writable disk with room';
    throw new Failure(`cannot use ${store.directory} (${code}). ${cure}`);
  }
}
