import { existsSync, readFileSync, statSync } from 'node:fs';
import { bestEffort } from '../../../client/journal/best-effort';
import { listStores } from '../../../client/pin-store/labels';
import { readKey } from '../../../config/key-file';
import { loadSettings, roleOfFile } from '../../../config/load';
import { STATE_OF_UNITS, absolutePath, defaultStateDirectory } from '../../../config/locations';
import type { Role, Settings } from '../../../config/settings';
import { quoteForShell } from '../../../config/shell-quote';
import { parseAssignments, storedValues } from '../../../config/stored-values';
import { type Table, parseToml, readTomlFile } from '../../../config/toml-file';
import { Failure } from '../../../platform/failure';
import { deviceDirectoryOf } from '../../../server/devices/store';
import { EXIT, print } from '../../run';
import { collectReports } from '../../status/reports';
import { requireRoot, unitFor } from '../../units/systemctl';
import { checkBeyondSchema } from '../check';
import { processOf } from '../devices/export';
import { type Subject, putIntoEffect } from './applying';
import { DIRECTORY_KEY, findInstalled, isSamePlace, pathIn, placeOf } from './lookup';
import { draftOf, sudoUser, writeSettings } from './settings-files';
import { findUnfinishedWork } from './unfinished-work';

/** A client finds its journal, pins and conflicts by these. */
const KEYS_OF_STATE = ['mountPoint', 'path', 'stateDir', 'cacheDir'];

function findFile(directory: string, config: string | undefined): { file: string; role: Role } {
  if (config !== undefined) return { file: absolutePath(config), role: roleOfFile(absolutePath(config)) };
  requireRoot('set', true);
  const [found, ...others] = findInstalled(directory, ['server', 'client'], true);
  if (others.length === 0) return found;
  const choices = [found, ...others].map(({ file }) => `--config=${quoteForShell(file)}`);
  throw new Failure(`${directory} has several settings files. Add ${choices.join(', or ')}`, 'usage');
}

/** Anybody can pose as NetFS and name another's process, which would then get the signal to reload. */
const isNetfs = (pid: number): boolean =>
  /netfs_server|netfs_client|background-client/.test(
    bestEffort(() => readFileSync(`/proc/${pid}/cmdline`, 'latin1')) ?? '',
  );

async function findSubject(given: string, config: string | undefined): Promise<Subject> {
  const directory = absolutePath(given);
  const { file, role } = findFile(directory, config);
  const { servers, mounts } = await collectReports();
  const running = processOf(
    file,
    [...servers, ...mounts].filter(({ pid }) => isNetfs(pid)),
  );
  const own = [
    pathIn(file, role, DIRECTORY_KEY[role]),
    running?.role === 'server' ? running.root : running?.mountPoint,
  ];
  const [named, ...others] = own.filter((path) => path !== undefined);
  if (named !== undefined && ![named, ...others].some((path) => isSamePlace(path, directory)))
    throw new Failure(
      `${file} is for ${named}, and not for ${directory}. Name the one or change the other`,
      'usage',
    );
  const unit = config === undefined ? unitFor(role, file) : undefined;
  return { file, role: running?.role ?? role, directory, running, unit };
}

/** What a start needs and the file may lack, since a command line can give it. */
function givenElsewhere({ role, directory, running }: Subject, table: Table): Table {
  const known = {
    [DIRECTORY_KEY[role]]: directory,
    ...(running?.role === 'client' && { server: running.server }),
  };
  return Object.fromEntries(Object.entries(known).filter(([key]) => !(key in table)));
}

async function checkChange(subject: Subject, settings: Settings<Role>, changed: string[]): Promise<void> {
  const { file, directory, running, unit } = subject;
  // With flags, the process alone knows the whole. It refuses a reload that would be wrong.
  if (!running?.setByFlags.length) checkBeyondSchema(file, settings);
  if (changed.includes('keyFile') && settings.keyFile !== undefined) readKey(settings.keyFile);
  if ('root' in settings) {
    if (changed.includes('root') && !statSync(settings.root, { throwIfNoEntry: false })?.isDirectory())
      throw new Failure(`${settings.root} is not a directory. Create it, or check the name`);
    if (changed.includes('keyFile') && settings.keyFile === undefined && existsSync(deviceDirectoryOf(file)))
      throw new Failure(
        'without keyFile, every allowed address would get in, whatever its rights. Keep a key',
      );
    return;
  }
  const key = changed.find((each) => KEYS_OF_STATE.includes(each));
  if (key === undefined) return;
  const mountPoint = placeOf(directory);
  const stateDir = pathIn(file, 'client', 'stateDir') ?? (unit ? STATE_OF_UNITS : defaultStateDirectory());
  const hasPins = listStores(stateDir).some(({ label }) => label?.mountPoint === mountPoint);
  const obstacle =
    (await findUnfinishedWork(mountPoint, file)) ??
    (hasPins && `${mountPoint} has pins. Run 'netfs unpin' on each`);
  if (obstacle) throw new Failure(`${obstacle}. Then set ${key} again`);
}

/** The mount's own switch is easily taken for the server's. */
async function tellIfReadOnly(file: string): Promise<void> {
  const mount = processOf(file, (await collectReports()).mounts);
  if (!mount || mount.readWrite || mount.needsRestart.includes('readWrite')) return;
  const cure = mount.readOnlyDevice ? 'grant DEVICE --read-write' : 'set DIR readWrite=true';
  print(`The server still lets this mount only read. To change that, run there: sudo netfs ${cure}`);
}

export async function changeSettings(
  given: string,
  assignments: string[],
  config: string | undefined,
): Promise<number> {
  const asked = parseAssignments(assignments);
  const subject = await findSubject(given, config);
  const { file, role, running } = subject;
  const values = storedValues(role, asked, { file, nameOf: (key) => key, home: sudoUser()?.home });
  const overruled = Object.keys(values).find((key) => running?.setByFlags.includes(key));
  if (overruled !== undefined)
    throw new Failure(
      `process ${running?.pid} has ${overruled} on its command line, which wins over ${file}. Start it without that`,
    );
  const [earlier, draft] = [readTomlFile(file), draftOf(file, role, values)];
  const table = parseToml(file, draft);
  const settings = loadSettings(role, { file, flags: givenElsewhere(subject, earlier) }, table);
  await checkChange(
    subject,
    settings,
    Object.keys(values).filter((key) => earlier[key] !== table[key]),
  );
  const content = readFileSync(file);
  writeSettings(file, draft);
  await putIntoEffect(subject, Object.keys(values), () => writeSettings(file, content));
  if (role === 'client' && values.readWrite === true) await tellIfReadOnly(file);
  return EXIT.success;
}
