import { accessSync, constants } from 'node:fs';
import { ConfigError } from '../../config/config-error';
import { readKey } from '../../config/key-file';
import { loadSettings, roleOfFile } from '../../config/load';
import { absolutePath, allConfigFiles, configDirectories } from '../../config/locations';
import type { Settings } from '../../config/settings';
import { Failure } from '../../platform/failure';
import { EXIT, isMendable, print, printError } from '../run';
import { checkWriteRule } from './write-rule';

/** A file may be meant for another machine, so a path that is out of reach here is only a warning. */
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

function checkBeyondSchema(file: string, settings: Settings<'server'> | Settings<'client'>): void {
  if ('root' in settings) {
    checkWriteRule(settings);
    isReachable(file, 'root', settings.root, constants.F_OK);
  }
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
