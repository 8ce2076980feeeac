import { lstatSync } from 'node:fs';
import { dirname } from 'node:path';
import { bestEffort } from '../../../client/journal/best-effort';
import { absolutePath } from '../../../config/locations';
import { removeIfEmpty, removeTree } from '../../../platform/durable';
import { Failure } from '../../../platform/failure';
import { toBytes } from '../../../platform/libc';
import { readMountTable } from '../../../platform/mount-table';
import { EXIT, print } from '../../run';
import { requireRoot, requireUnits, stopUnit, unitFor, unitNamed } from '../../units/systemctl';
import { deviceListOf, nameOf, runningServerOf } from '../devices/export';
import { disableForGood } from './enabling';
import { type Installed, findInstalled } from './lookup';
import { explainingRemoval, removeOwnKey } from './removal';
import { removeSettings } from './settings-files';

/** The other servers of a cluster may share the devices, through a link or a mount. */
function removeDevices(directory: string): void {
  if (readMountTable().some(({ mountPoint }) => mountPoint === toBytes(directory)))
    return print(`${directory} is a mount of its own, so the devices in it stay.`);
  if (lstatSync(directory, { throwIfNoEntry: false })?.isSymbolicLink())
    print(`${directory} was a link, so the devices at its target stay.`);
  removeTree(directory);
  removeIfEmpty(dirname(directory));
}

/** The settings go last, so that the command can be run again after any failure. */
async function unshare({ file, directory }: Installed): Promise<void> {
  const unit = unitFor('server', file);
  const running = await runningServerOf({ file });
  if (running && running.pid !== unitNamed(unit)?.pid)
    throw new Failure(
      `process ${running.pid} serves ${file}, and is not ${unit}. Stop it, and unshare again`,
    );
  const { store } = deviceListOf(file);
  const devices = (bestEffort(() => store.read()) ?? []).filter(({ state }) => state === 'device');
  stopUnit(unit);
  disableForGood(unit);
  explainingRemoval('unshare', () => {
    removeDevices(store.directory);
    removeOwnKey(file);
    removeSettings(file, 'server');
  });
  print(
    `${directory} is no longer shared. Its unit, settings and keys are removed, and its files are as they were.`,
  );
  if (devices.length > 0)
    print(`To remove its mounts, run 'sudo netfs leave MOUNTPOINT' on ${devices.map(nameOf).join(', ')}.`);
}

export async function unshareDirectory(given: string): Promise<number> {
  requireRoot('unshare', false);
  requireUnits('server', 'Ctrl-C or kill, to stop netfs_server');
  for (const installed of findInstalled(absolutePath(given), ['server'], false)) await unshare(installed);
  return EXIT.success;
}
