import { dirname } from 'node:path';
import { forgetMount } from '../../../client/forgetting';
import { netfsMountAt } from '../../../client/fuse/mount-point';
import { loadSettings } from '../../../config/load';
import { CACHE_OF_UNITS, STATE_OF_UNITS, absolutePath } from '../../../config/locations';
import { quoteForShell } from '../../../config/shell-quote';
import { removeIfEmpty, removeTree } from '../../../platform/durable';
import { Failure } from '../../../platform/failure';
import { isWithin } from '../../../platform/mount-table';
import { endpointName } from '../../../transport/dial';
import { EXIT, print } from '../../run';
import { collectReports } from '../../status/reports';
import { requireRoot, requireUnits, restartUnit, stopUnit, unitFor, unitNamed } from '../../units/systemctl';
import { disableForGood } from './enabling';
import { readJoinRecord, recordFileFor } from './join-record';
import { type Installed, findInstalled, pathIn, placeOf } from './lookup';
import { explainingRemoval, removeOwnKey } from './removal';
import { removeSettings, settingsInUse, unlessMistaken } from './settings-files';
import { findUnfinishedWork } from './unfinished-work';
import { unmountUnlessInUse } from './unmounting';

async function requireNoWork(mountPoint: string, file: string): Promise<void> {
  const work = await findUnfinishedWork(mountPoint, file);
  if (work !== undefined) throw new Failure(`${work}. Then leave again`);
}

/** After a refusal the mount is as it was. */
async function endMount(mountPoint: string, file: string): Promise<void> {
  const unit = unitFor('client', file);
  const pid = unitNamed(unit)?.pid ?? 0;
  const stranger = (await collectReports()).mounts.find(
    (mount) => mount.mountPoint === mountPoint && mount.pid !== pid,
  );
  if (stranger)
    throw new Failure(
      `${mountPoint} is mounted by process ${stranger.pid}, and not by ${unit}. Unmount it, and leave again`,
    );
  await requireNoWork(mountPoint, file);
  const use = unmountUnlessInUse(mountPoint);
  if (use !== undefined) throw new Failure(`${use}. Close what uses it, or cd out of it, and leave again`);
  stopUnit(unit);
  // Only now can nothing be added: a program may have made a change since the first look.
  await requireNoWork(mountPoint, file).catch((error: unknown) => {
    if (pid !== 0) restartUnit(unit);
    throw error;
  });
  if (netfsMountAt(mountPoint))
    throw new Failure(`${mountPoint} is mounted again. Unmount it, and leave again`);
  disableForGood(unit);
}

function removeStored(mountPoint: string, file: string): void {
  const settings = unlessMistaken(() => loadSettings('client', { file, flags: {} }));
  const server = settings && endpointName(settings);
  const isShared = settingsInUse('client').some(
    (other) => other.file !== file && endpointName(other.settings) === server,
  );
  const cacheDir = pathIn(file, 'client', 'cacheDir');
  const stateDir = pathIn(file, 'client', 'stateDir') ?? STATE_OF_UNITS;
  forgetMount({ mountPoint, stateDir, cacheDir, server: isShared ? undefined : server });
  for (let above = cacheDir ?? ''; isWithin(above, CACHE_OF_UNITS) && removeIfEmpty(above);)
    above = dirname(above);
}

/** The settings go last, so that the command can be run again after any failure. */
async function leave({ file, directory }: Installed): Promise<void> {
  const mountPoint = placeOf(directory);
  const made = readJoinRecord(file);
  await endMount(mountPoint, file);
  explainingRemoval('leave', () => {
    removeStored(mountPoint, file);
    removeOwnKey(file, made?.keyFile);
    made?.directories.every(removeIfEmpty);
    removeTree(recordFileFor(file));
    removeSettings(file, 'client');
  });
  print(
    `${directory} is no longer mounted. Its unit, settings, key and cache are removed, and the server's files are as they were.`,
    `To take this device off the server's list, run there: sudo netfs revoke ${made ? quoteForShell(made.device) : 'DEVICE'}`,
  );
}

export async function leaveMount(given: string): Promise<number> {
  requireRoot('leave', false);
  requireUnits('client', `fusermount3 -u ${quoteForShell(given)}`);
  for (const installed of findInstalled(absolutePath(given), ['client'], false)) await leave(installed);
  return EXIT.success;
}
