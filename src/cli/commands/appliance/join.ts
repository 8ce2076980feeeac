import { accessSync, chownSync, constants, readdirSync, rmdirSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { fuseProblem } from '../../../client/fuse/environment';
import { joinServer } from '../../../client/join';
import { parseInvitation } from '../../../config/invitation';
import { writeNewKey } from '../../../config/key-file';
import { SYSTEM_SETTINGS, absolutePath } from '../../../config/locations';
import { DEFAULT_PORT } from '../../../config/settings';
import { quoteForShell } from '../../../config/shell-quote';
import { type Account, findAccount } from '../../../platform/accounts';
import { makeDirectories, syncDirectory } from '../../../platform/durable';
import { Failure } from '../../../platform/failure';
import { EXIT, print } from '../../run';
import { netfsMounts } from '../../status/mounts';
import { collectReports } from '../../status/reports';
import { requireRoot, requireUnits, unitFor } from '../../units/systemctl';
import { enableForGood } from './enabling';
import { chooseFile, isTaken, keyFileFor, settingsInUse, writeSettings } from './settings-files';

function sudoUser(): Account | undefined {
  const name = process.env.SUDO_USER;
  return name && name !== 'root' ? findAccount(name) : undefined;
}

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
  if (file) {
    const removal = `sudo systemctl disable --now ${unitFor('client', file)}; sudo rm ${quoteForShell(file)}`;
    throw new Failure(
      `${file} mounts on ${mountPoint} already. Choose another directory, or first run: ${removal}`,
    );
  }
  return chooseFile('client', basename(mountPoint));
}

async function startMount(file: string): Promise<void> {
  const unit = unitFor('client', file);
  enableForGood(unit);
  const mount = (await collectReports()).mounts.find(({ configFile }) => configFile === file);
  if (!mount) throw new Failure(`${unit} is enabled, and has not mounted yet. 'netfs status' says why`);
  print(
    `${mount.mountPoint} is mounted ${mount.readWrite ? 'read-write' : 'read-only'}, now and at every boot.`,
  );
}

/** All that can fail here is checked first, since the invitation works only once. */
export async function joinExport(text: string, given: string, config: string | undefined): Promise<number> {
  const invitation = parseInvitation(text);
  const mountPoint = absolutePath(given);
  const isInstalled = config === undefined;
  const file = isInstalled ? chooseInstalledFile(mountPoint) : absolutePath(config);
  const keyFile = keyFileFor(file);
  const user = isInstalled ? sudoUser() : undefined;
  if (netfsMounts().some((mount) => mount.mountPoint === mountPoint))
    throw new Failure(`${mountPoint} is a NetFS mount already. Choose another directory`);
  const made = [makeDirectory(isInstalled ? SYSTEM_SETTINGS : dirname(file), 'the place for the settings')];
  let membership;
  try {
    const taken = isInstalled ? undefined : [file, keyFile].find(isTaken);
    if (taken) throw new Failure(`${taken} exists already. Name another file with --config, or remove it`);
    made.unshift(makeDirectory(mountPoint, 'the mount point'));
    if (readdirSync(mountPoint).length > 0 || keyFile.startsWith(`${mountPoint}/`))
      throw new Failure(`the mount would hide the files in ${mountPoint}. Choose an empty directory`);
    membership = await joinServer(invitation);
  } catch (error) {
    for (const path of made.flat()) rmdirSync(path);
    throw error;
  }
  // In the user's home, root's directories would be in their way.
  if (user && mountPoint.startsWith(`${user.home}/`))
    for (const path of made[0] ?? []) {
      chownSync(path, user.uid, user.gid);
      syncDirectory(path);
    }

  const { server, device, key } = membership;
  const port = invitation.port === DEFAULT_PORT ? undefined : invitation.port;
  const fallback = invitation.addresses.filter((address) => address !== server);
  writeNewKey(keyFile, key);
  writeSettings(file, 'client', {
    server,
    port,
    fallback: fallback.length > 0 ? fallback : undefined,
    mountPoint,
    keyFile,
    ...(user && { user: user.name }),
    ...(!isInstalled && { cacheDir: undefined }),
  });
  print(`Joined ${server} as the device ${device}. The settings are in ${file}.`);
  if (isInstalled) await startMount(file);
  else print(`To mount: netfs_client --config=${quoteForShell(file)}`);
  return EXIT.success;
}
