import { accessSync, chownSync, constants, readdirSync, rmdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fuseProblem } from '../../../client/fuse/environment';
import { checkOutsideMount } from '../../../client/fuse/mount-point';
import { joinServer } from '../../../client/join';
import { type Invitation, parseInvitation } from '../../../config/invitation';
import { writeNewKey } from '../../../config/key-file';
import { loadSettings } from '../../../config/load';
import { CACHE_OF_UNITS, SYSTEM_SETTINGS, absolutePath } from '../../../config/locations';
import { DEFAULT_PORT, type Settings, flagOf } from '../../../config/settings';
import { quoteForShell } from '../../../config/shell-quote';
import { storedValues } from '../../../config/stored-values';
import { type Table, parseToml } from '../../../config/toml-file';
import { type Account, findAccount } from '../../../platform/accounts';
import { makeDirectories, syncDirectory } from '../../../platform/durable';
import { Failure } from '../../../platform/failure';
import { endpointName } from '../../../transport/dial';
import { EXIT, print } from '../../run';
import { netfsMounts } from '../../status/mounts';
import { requireRoot, requireUnits, unitFor } from '../../units/systemctl';
import { requireWorking } from './applying';
import { enableForGood } from './enabling';
import { writeJoinRecord } from './join-record';
import { placeOf } from './lookup';
import {
  chooseFile,
  draftOf,
  isTaken,
  keyFileFor,
  settingsInUse,
  sudoUser,
  writeSettings,
} from './settings-files';

/** Returns the directories that it had to make, the deepest first. */
function makeDirectory(path: string, what: string): string[] {
  const missing: string[] = [];
  try {
    for (let above = path; !isTaken(above); above = dirname(above)) missing.push(above);
    makeDirectories(path);
    accessSync(path, constants.W_OK);
    return missing;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new Failure(`cannot use ${path} as ${what} (${code}). Choose a directory that you may write to`);
  }
}

function chooseInstalledFile(mountPoint: string): string {
  requireRoot('join', true);
  requireUnits('client', 'netfs join INVITATION MOUNTPOINT --config=FILE');
  const problem = fuseProblem(false);
  if (problem) throw new Failure(problem);
  const { file } = settingsInUse('client').find(({ settings }) => settings.mountPoint === mountPoint) ?? {};
  if (file)
    throw new Failure(
      `${file} mounts on ${mountPoint} already. Choose another directory, or first run: sudo netfs leave ${quoteForShell(mountPoint)}`,
    );
  return chooseFile('client', basename(mountPoint));
}

function checkBeforeJoining({ mountPoint, user, cacheDir, stateDir }: Settings<'client'>): void {
  if (netfsMounts().some((mount) => mount.mountPoint === mountPoint))
    throw new Failure(`${mountPoint} is a NetFS mount already. Choose another directory`);
  if (user !== undefined) findAccount(user);
  checkOutsideMount(placeOf(mountPoint), 'cacheDir', cacheDir);
  checkOutsideMount(placeOf(mountPoint), 'stateDir', stateDir);
}

async function startMount(file: string, mountPoint: string): Promise<void> {
  const unit = unitFor('client', file);
  enableForGood(unit);
  const { readWrite } = await requireWorking(unit, 'the mount is set up');
  print(`${mountPoint} is mounted ${readWrite ? 'read-write' : 'read-only'}, now and at every boot.`);
}

/** What is known of the settings before the server has answered. The flags win. */
function plannedValues(file: string, isInstalled: boolean, user: Account | undefined, flags: Table): Table {
  const name = basename(file, '.toml');
  // A cache of its own, so that leaving removes all of this mount's data and none of another's.
  const cacheDir = name === 'client' ? CACHE_OF_UNITS : join(CACHE_OF_UNITS, 'mounts', name);
  return {
    keyFile: keyFileFor(file),
    cacheDir: isInstalled ? cacheDir : undefined,
    ...(user && { user: user.name }),
    ...storedValues('client', flags, { file, nameOf: flagOf, home: user?.home }),
  };
}

/** The invitation's other addresses become `fallback`. A port that is given with `server` is for that alone. */
function addressValues(invitation: Invitation, answered: string, given: Table): Table {
  const { server = answered, port = invitation.port } = given;
  const withPort = (address: string): string =>
    !('server' in given) || port === invitation.port
      ? address
      : endpointName({ server: address, port: invitation.port });
  const fallback = invitation.addresses.filter((address) => address !== server).map(withPort);
  return {
    server,
    port: port === DEFAULT_PORT ? undefined : port,
    fallback: fallback.length > 0 ? fallback : undefined,
  };
}

/** All that can fail here is checked first, since the invitation works only once. `flags` has the mount point too. */
export async function joinExport(text: string, flags: Table, config: string | undefined): Promise<number> {
  const invitation = parseInvitation(text);
  const isInstalled = config === undefined;
  const user = isInstalled ? sudoUser() : undefined;
  const mountPoint = absolutePath(flags.mountPoint as string, undefined, user?.home);
  const file = isInstalled ? chooseInstalledFile(mountPoint) : absolutePath(config);
  const values = plannedValues(file, isInstalled, user, flags);
  const draftFor = (server: string): Buffer =>
    draftOf(file, 'client', { ...addressValues(invitation, server, values), ...values });
  const keyFile = values.keyFile as string;
  const taken = (isInstalled ? [keyFile] : [file, keyFile]).find(isTaken);
  if (taken)
    throw new Failure(
      `${taken} exists already. Name another file with ${'keyFile' in flags && taken === keyFile ? '--key-file' : '--config'}, or remove it`,
    );
  const settings = loadSettings('client', { file, flags: {} }, parseToml(file, draftFor('localhost')));
  checkBeforeJoining(settings);
  const made: string[][] = [];
  let membership;
  try {
    made.unshift(makeDirectory(isInstalled ? SYSTEM_SETTINGS : dirname(file), 'the place for the settings'));
    made.unshift(makeDirectory(dirname(keyFile), 'the place for the key'));
    made.unshift(makeDirectory(mountPoint, 'the mount point'));
    if (readdirSync(mountPoint).length > 0 || keyFile.startsWith(`${mountPoint}/`))
      throw new Failure(`the mount would hide the files in ${mountPoint}. Choose an empty directory`);
    membership = await joinServer(invitation, 'server' in values ? settings : undefined);
  } catch (error) {
    for (const path of made.flat()) rmdirSync(path);
    throw error;
  }
  const [directories = []] = made;
  // In the user's home, root's directories would be in their way.
  if (user && mountPoint.startsWith(`${user.home}/`))
    for (const path of directories) {
      chownSync(path, user.uid, user.gid);
      syncDirectory(path);
    }

  const { device, key } = membership;
  writeNewKey(keyFile, key);
  if (isInstalled) writeJoinRecord(file, { device, keyFile, directories });
  writeSettings(file, draftFor(membership.server));
  print(`Joined ${membership.server} as the device ${device}. The settings are in ${file}.`);
  if (isInstalled) await startMount(file, mountPoint);
  else print(`To mount: netfs_client --config=${quoteForShell(file)}`);
  return EXIT.success;
}
