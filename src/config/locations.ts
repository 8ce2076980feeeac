import { existsSync, readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import { cannotRead } from './config-error';

function whenKnown(directory: () => string): string {
  try {
    return directory();
  } catch {
    // The working directory was removed, or the account has no home.
    return '/';
  }
}

export const SYSTEM_SETTINGS = '/etc/netfs';
/** The default `stateDir` of the client's units. */
export const STATE_OF_UNITS = '/var/lib/netfs';
export const CACHE_OF_UNITS = '/var/cache/netfs';

const STARTING_DIRECTORY = whenKnown(() => process.cwd());

export const startsAtHome = (path: string): boolean => path === '~' || path.startsWith('~/');

/** Expands `~/`, which no shell does in a file or after `--flag=`. */
export function absolutePath(path: string, base = STARTING_DIRECTORY, home?: string): string {
  return startsAtHome(path) ? resolve(home ?? whenKnown(homedir), `.${path.slice(1)}`) : resolve(base, path);
}

export function configDirectories(): string[] {
  const configHome = process.env.XDG_CONFIG_HOME ?? '';
  return [join(isAbsolute(configHome) ? configHome : absolutePath('~/.config'), 'netfs'), SYSTEM_SETTINGS];
}

/** For what must outlast the process: its systemd unit's directory, or else its user's. */
export function defaultStateDirectory(): string {
  const [ofUnit = ''] = (process.env.STATE_DIRECTORY ?? '').split(':');
  const stateHome = process.env.XDG_STATE_HOME ?? '';
  if (isAbsolute(ofUnit)) return ofUnit;
  return join(isAbsolute(stateHome) ? stateHome : absolutePath('~/.local/state'), 'netfs');
}

export function findConfigFile(name: string): string | undefined {
  return configDirectories()
    .map((directory) => join(directory, name))
    .find((file) => existsSync(file));
}

export function tomlFilesIn(directory: string): string[] {
  try {
    const names = existsSync(directory)
      ? readdirSync(directory).filter((name) => name.endsWith('.toml'))
      : [];
    return names.sort().map((name) => join(directory, name));
  } catch (error) {
    throw cannotRead(directory, error);
  }
}

export const allConfigFiles = (): string[] => configDirectories().flatMap(tomlFilesIn);
