// This folder owns `netfs share`, `join`, `set`, `unshare` and `leave`. They write the settings that people may also
// edit by hand.
//
// The trade-off: a file is reused only while it is as it was installed. Anything else gets a new file and unit.
import { existsSync, lstatSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { ConfigError } from '../../../config/config-error';
import { loadSettings, roleOfFile } from '../../../config/load';
import { SYSTEM_SETTINGS, tomlFilesIn } from '../../../config/locations';
import type { Role, Settings } from '../../../config/settings';
import { withValues } from '../../../config/toml-edit';
import { type Table, readTomlFile } from '../../../config/toml-file';
import { type Account, findAccount } from '../../../platform/accounts';
import { removeFile, replaceFile } from '../../../platform/durable';
import { Failure } from '../../../platform/failure';
import { causeOf } from '../../../platform/libc';
import { PACKAGE_ROOT } from '../../../platform/release';
import { deviceDirectoryOf } from '../../../server/devices/store';
import { isInUse, listUnits } from '../../units/systemctl';

const samplePathOf = (role: Role): string => join(PACKAGE_ROOT, 'etc', `${role}.toml`);

export const isTaken = (path: string): boolean => lstatSync(path, { throwIfNoEntry: false }) !== undefined;

export const keyFileFor = (file: string): string => `${file.replace(/\.toml$/, '')}.key`;

/** Fit for the name of a file and of a unit. */
export const slugOf = (name: string): string =>
  name
    .normalize('NFKD')
    .replace(/\p{M}/gu, '')
    .replace(/[^A-Za-z0-9_]+/g, '-')
    .slice(0, 40)
    .replace(/^-|-$/g, '') || 'files';

export function unlessMistaken<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof ConfigError) return undefined;
    throw error;
  }
}

export const installedFiles = (role: Role): string[] =>
  tomlFilesIn(SYSTEM_SETTINGS).filter((file) => unlessMistaken(() => roleOfFile(file)) === role);

function isAsInstalled(file: string, role: Role): boolean {
  const [found, sample] = [file, samplePathOf(role)].map((path) =>
    unlessMistaken(() => ({ ...readTomlFile(path) })),
  );
  // The installer sets `user` to whoever ran sudo, and earlier samples had no `cacheDir`.
  if (role === 'client' && found?.user === (process.env.SUDO_USER ?? found?.user)) delete found?.user;
  if (found && !('cacheDir' in found)) delete sample?.cacheDir;
  return file === join(SYSTEM_SETTINGS, `${role}.toml`) && isDeepStrictEqual(found, sample);
}

/** Nobody has edited it or enabled its unit. */
export function isUntouched(file: string, role: Role): boolean {
  return isAsInstalled(file, role) && !listUnits().some((unit) => unit.file === file && isInUse(unit));
}

/** The valid files that somebody has set up. */
export function settingsInUse<R extends Role>(role: R): { file: string; settings: Settings<R> }[] {
  return installedFiles(role).flatMap((file) => {
    const settings = isUntouched(file, role)
      ? undefined
      : unlessMistaken(() => loadSettings(role, { file, flags: {} }));
    return settings ? [{ file, settings }] : [];
  });
}

/** `name` is for a further file, if the role's own is in use. */
export function chooseFile(role: Role, name: string): string {
  const own = join(SYSTEM_SETTINGS, `${role}.toml`);
  // A key or devices left by an earlier export would let that export's clients into this one.
  const isClean = (file: string): boolean => ![keyFileFor(file), deviceDirectoryOf(file)].some(isTaken);
  if ((!isTaken(own) || isUntouched(own, role)) && isClean(own)) return own;
  for (let number = 1; ; number++) {
    const stem = number === 1 ? slugOf(name) : `${slugOf(name)}-${number}`;
    const file = join(SYSTEM_SETTINGS, `${stem}.toml`);
    if (stem !== 'server' && stem !== 'client' && !isTaken(file) && isClean(file)) return file;
  }
}

/** The file's content, or else the sample's, with these values. An undefined one takes its key out. */
export const draftOf = (file: string, role: Role, values: Table): Buffer =>
  withValues(readFileSync(existsSync(file) ? file : samplePathOf(role)), values);

/** A file that exists keeps its mode and owner, and a symlink its target. */
export function writeSettings(given: string, content: Buffer): void {
  try {
    const file = existsSync(given) ? realpathSync(given) : given;
    const earlier = statSync(file, { throwIfNoEntry: false });
    replaceFile(file, content, earlier ? earlier.mode & 0o777 : 0o644, earlier);
  } catch (error) {
    throw new Failure(
      `cannot write ${given} (${causeOf(error)}). Check that you may write to its directory, and that its disk has room`,
    );
  }
}

export function sudoUser(): Account | undefined {
  const name = process.env.SUDO_USER;
  return name && name !== 'root' && process.geteuid?.() === 0 ? findAccount(name) : undefined;
}

/** The role's own file was installed with NetFS, so it goes back to how it came. */
export function removeSettings(file: string, role: Role): void {
  if (file !== join(SYSTEM_SETTINGS, `${role}.toml`)) return removeFile(file);
  const user = role === 'client' ? sudoUser()?.name : undefined;
  replaceFile(file, withValues(readFileSync(samplePathOf(role)), user ? { user } : {}), 0o644);
}
