import { accessSync, constants } from 'node:fs';
import { holdsFiles } from '../../client/fuse/mount-point';
import { ConfigError } from '../../config/config-error';
import { readKey } from '../../config/key-file';
import { loadSettings, roleOfFile } from '../../config/load';
import { absolutePath, allConfigFiles, configDirectories } from '../../config/locations';
import type { Settings } from '../../config/settings';
import { quoteForShell } from '../../config/shell-quote';
import { findAccount } from '../../platform/accounts';
import { Failure } from '../../platform/failure';
import { EXIT, isMendable, print, printError } from '../run';
import { netfsMounts } from '../status/mounts';
import { checkWriteRule } from './write-rule';

/** A disk may come later, and a key may be root's, so a path that is out of reach here is only a warning. */
function isReachable(file: string, key: string, path: string, access: number): boolean {
  try {
    accessSync(path, access);
    return true;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    const problem = code === 'ENOENT' ? 'does not exist here' : `cannot be checked (${code})`;
    printError('netfs', `${file}: warning: ${key} ${path} ${problem}`);
    return false;
  }
}

function checkMountPoint(file: string, path: string): void {
  // Touching a mount whose server is away would block.
  if (netfsMounts().some(({ mountPoint }) => mountPoint === path)) return;
  try {
    if (holdsFiles(path)) printError('netfs', `${file}: warning: the mount will hide the files in ${path}`);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT')
      throw new Failure(`mountPoint ${path} does not exist. Run: mkdir -p ${quoteForShell(path)}`);
    if (code === 'ENOTDIR') throw new Failure(`mountPoint ${path} is not a directory. Name one`);
    printError('netfs', `${file}: warning: mountPoint ${path} cannot be checked (${code})`);
  }
}

export function checkBeyondSchema(file: string, settings: Settings<'server'> | Settings<'client'>): void {
  if ('root' in settings) {
    checkWriteRule(settings);
    isReachable(file, 'root', settings.root, constants.F_OK);
  } else {
    checkMountPoint(file, settings.mountPoint);
  }
  if (settings.user !== undefined) findAccount(settings.user);
  const { keyFile } = settings;
  if (keyFile !== undefined && isReachable(file, 'keyFile', keyFile, constants.R_OK)) readKey(keyFile);
}

function isValid(file: string, printsSettings: boolean): boolean {
  try {
    const role = roleOfFile(file);
    const settings = loadSettings(role, { file, flags: {} });
    checkBeyondSchema(file, settings);
    print(printsSettings ? JSON.stringify(settings) : `${file}: valid ${role} settings`);
    return true;
  } catch (error) {
    if (!isMendable(error)) throw error;
    for (const mistake of error instanceof ConfigError ? error.mistakes : [error.message]) {
      printError('netfs', mistake.includes(file) ? mistake : `${file}: ${mistake}`);
    }
    return false;
  }
}

export function checkFiles(names: string[], printsSettings: boolean): number {
  const files = names.length > 0 ? names.map((name) => absolutePath(name)) : allConfigFiles();
  if (files.length === 0) {
    throw new Failure(
      `no .toml file in ${configDirectories().join(' or ')}. Name one: netfs check FILE`,
      'usage',
    );
  }
  return files.map((file) => isValid(file, printsSettings)).every(Boolean) ? EXIT.success : EXIT.usage;
}
