// This folder owns `netfs invite`, `devices` and `revoke`. This file finds the export that they act on.
//
// The trade-off: they change files, which the server notices, so it needs no socket that takes commands.
import { realpathSync } from 'node:fs';
import { loadSettings, roleOfFile } from '../../../config/load';
import { SYSTEM_SETTINGS, absolutePath } from '../../../config/locations';
import type { Settings } from '../../../config/settings';
import { Failure } from '../../../platform/failure';
import { DeviceStore, deviceDirectoryOf } from '../../../server/devices/store';
import { type ServerReport, collectReports } from '../../status/reports';
import { isInUse, listUnits, requireRoot } from '../../units/systemctl';
import { installedFiles, isAsInstalled } from '../appliance/settings-files';

export interface SharedExport {
  file: string;
  settings: Settings<'server'>;
  store: DeviceStore;
}

export function exportOf(file: string): SharedExport {
  if (roleOfFile(file) !== 'server')
    throw new Failure(`${file} is a client's. Run this on the server, with the server's settings`, 'usage');
  const settings = loadSettings('server', { file, flags: {} });
  return { file, settings, store: new DeviceStore(deviceDirectoryOf(file)) };
}

/** The one that `--config` names, or else those of the installed appliance. */
export function findExports(command: string, config: string | undefined): SharedExport[] {
  if (config !== undefined) return [exportOf(absolutePath(config))];
  requireRoot(command, true);
  const units = listUnits();
  const files = installedFiles('server').filter(
    (file) => !isAsInstalled(file, 'server') || units.some((unit) => unit.file === file && isInUse(unit)),
  );
  if (files.length === 0)
    throw new Failure(
      `nothing is shared in ${SYSTEM_SETTINGS}. Run 'sudo netfs share DIR' on the server first`,
    );
  return files.map(exportOf);
}

function isSameFile(a: string, b: string): boolean {
  try {
    return realpathSync(a) === realpathSync(b);
  } catch {
    return a === b;
  }
}

export async function runningServerOf({ file }: SharedExport): Promise<ServerReport | undefined> {
  return (await collectReports()).servers.find(
    ({ configFile }) => configFile !== null && isSameFile(configFile, file),
  );
}

export function withStore<T>({ store }: SharedExport, work: (store: DeviceStore) => T): T {
  try {
    return work(store);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === undefined) throw error;
    throw new Failure(
      `cannot use ${store.directory} (${code}). Run this as the account that starts the server`,
    );
  }
}
