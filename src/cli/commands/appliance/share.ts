import { existsSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { writeNewKey } from '../../../config/key-file';
import { SYSTEM_SETTINGS, absolutePath } from '../../../config/locations';
import { DEFAULT_PORT } from '../../../config/settings';
import { quoteForShell } from '../../../config/shell-quote';
import { makeDirectories } from '../../../platform/durable';
import { Failure } from '../../../platform/failure';
import { listenProblem } from '../../../server/listeners';
import { EXIT, print, printError } from '../../run';
import { requireRoot, requireUnits, unitFor } from '../../units/systemctl';
import { exportOf, runningServerOf, withStore } from '../devices/export';
import { printInvitation, requireKey } from '../devices/invite';
import { findEarlierExport, requireNoMoreThanAsked } from './earlier-export';
import { enableForGood } from './enabling';
import { chooseFile, draftOf, keyFileFor, settingsInUse, writeSettings } from './settings-files';

const PORTS_TO_TRY = 200;

function checkedDirectory(given: string): string {
  const path = absolutePath(given);
  const stats = existsSync(path) && statSync(path);
  if (!stats) throw new Failure(`${path} does not exist. Create it, or check the name`);
  if (!stats.isDirectory()) throw new Failure(`${path} is not a directory. Name one`);
  return path;
}

async function freePort(taken: number[]): Promise<number> {
  for (let port = DEFAULT_PORT; port < DEFAULT_PORT + PORTS_TO_TRY; port++)
    if (!taken.includes(port) && !(await listenProblem(undefined, port))) return port;
  throw new Failure(
    `no port from ${DEFAULT_PORT} on is free. Write the settings by hand: see man netfs_server`,
  );
}

async function addExport(root: string, readWrite: boolean): Promise<string> {
  const servers = settingsInUse('server');
  const port = await freePort(servers.map(({ settings }) => settings.port));
  const file = chooseFile('server', basename(root));
  // Always a new key: whoever holds an existing one must not get this export with it.
  const keyFile = keyFileFor(file);
  makeDirectories(SYSTEM_SETTINGS);
  writeNewKey(keyFile);
  const values = { root, readWrite, keyFile, port: port === DEFAULT_PORT ? undefined : port };
  writeSettings(file, draftOf(file, 'server', values));
  return file;
}

export async function shareDirectory(given: string, readWrite: boolean): Promise<number> {
  const root = checkedDirectory(given);
  requireRoot('share', false);
  requireUnits('server', `netfs_server ${quoteForShell(root)}`);
  const earlier = await findEarlierExport({ root, readWrite });
  const file = earlier?.file ?? (await addExport(root, readWrite));
  const shared = exportOf(file);
  requireKey(file, shared.settings.keyFile !== undefined);
  const unit = unitFor('server', file);
  enableForGood(unit);
  const { settings } = shared;
  // A drop-in of the unit may give the server flags, which win over the file.
  requireNoMoreThanAsked({ file, settings, running: await runningServerOf(shared) }, { root, readWrite });
  const mode = settings.readWrite ? 'read-write' : 'read-only';
  print(
    `${root} is ${earlier ? 'already ' : ''}shared ${mode} on port ${settings.port}, now and at every boot. Its settings are in ${file}.`,
  );
  if (!settings.readWrite)
    print(`To allow writing, run: sudo netfs set ${quoteForShell(root)} readWrite=true`);
  if (
    earlier &&
    !earlier.running &&
    withStore(shared, (store) => store.read()).some(({ state }) => state === 'device')
  )
    print('It was stopped, and its earlier devices can reach it again. See: sudo netfs devices');
  if (existsSync(join(root, '.ssh')))
    printError(
      'netfs',
      `warning: ${root} holds .ssh, whose keys every device can then read. Better share a directory below it`,
    );
  print('');
  await printInvitation(shared, null);
  return EXIT.success;
}
