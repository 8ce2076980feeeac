// Finds the settings of an export or a mount by its directory. That must work while they have a mistake, and while
// the directory's disk or server is away.
import { basename, dirname, join } from 'node:path';
import { netfsMountAt } from '../../../client/fuse/mount-point';
import { loadSettings } from '../../../config/load';
import { SYSTEM_SETTINGS, absolutePath, tomlFilesIn } from '../../../config/locations';
import type { Role } from '../../../config/settings';
import { readTomlFile } from '../../../config/toml-file';
import { Failure } from '../../../platform/failure';
import { realPathSoFar } from '../../../platform/paths';
import { installedFiles, isUntouched, unlessMistaken } from './settings-files';

export const DIRECTORY_KEY = { server: 'root', client: 'mountPoint' } as const;

export interface Installed {
  file: string;
  role: Role;
  directory: string;
}

/** Without symlinks, as a client reports its mount point. A NetFS mount is not touched, since it may wait. */
export function placeOf(path: string): string {
  const direct = join(realPathSoFar(dirname(path)), basename(path));
  return netfsMountAt(direct) ? direct : realPathSoFar(direct);
}

/** Undefined if the file has no such path, or is no TOML. */
export function pathIn(file: string, role: Role, key: string): string | undefined {
  const settings: Record<string, unknown> | undefined =
    unlessMistaken(() => loadSettings(role, { file, flags: {} })) ?? unlessMistaken(() => readTomlFile(file));
  const value = settings?.[key];
  return typeof value === 'string' ? absolutePath(value, dirname(file)) : undefined;
}

export const isSamePlace = (a: string, b: string): boolean => a === b || placeOf(a) === placeOf(b);

const allInstalled = (roles: Role[]): Installed[] =>
  roles.flatMap((role) =>
    installedFiles(role).flatMap((file) => {
      const directory = pathIn(file, role, DIRECTORY_KEY[role]);
      return directory === undefined ? [] : { file, role, directory };
    }),
  );

const NOUNS = { server: 'an export', client: 'a mount' };

/** Throws a Failure if there is none. The sample settings count only with `takesSamples`. */
export function findInstalled(
  path: string,
  roles: Role[],
  takesSamples: boolean,
): [Installed, ...Installed[]] {
  const all = allInstalled(roles);
  const inUse = all.filter(({ file, role }) => !isUntouched(file, role));
  for (const among of takesSamples ? [inUse, all] : [inUse]) {
    const [first, ...others] = among.filter(({ directory }) => isSamePlace(directory, path));
    if (first) return [first, ...others];
  }
  const unreadable = tomlFilesIn(SYSTEM_SETTINGS).find((file) => !unlessMistaken(() => readTomlFile(file)));
  const advice = [
    inUse.length > 0 ? `Choose from: ${inUse.map(({ directory }) => directory).join(', ')}` : 'There is none',
    ...(unreadable ? [`${unreadable} cannot be read: see netfs check`] : []),
  ];
  const kinds = roles.map((role) => NOUNS[role]).join(' or ');
  throw new Failure(`${path} is not ${kinds} that is set up in ${SYSTEM_SETTINGS}. ${advice.join('. ')}`);
}

/** Whether any other installed settings have that path for the key. */
export const isUsedByOthers = (own: string, key: string, path: string): boolean =>
  (['server', 'client'] as const).some((role) =>
    installedFiles(role).some(
      (file) => file !== own && !isUntouched(file, role) && pathIn(file, role, key) === path,
    ),
  );
