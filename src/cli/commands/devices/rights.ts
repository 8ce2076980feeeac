// A device's rights, as `netfs invite` and `netfs grant` take them and tell them.
import { lstatSync } from 'node:fs';
import { isAbsolute, join, relative } from 'node:path';
import { wrongValue } from '../../../config/mistakes';
import { subdirectory } from '../../../config/values';
import { Failure } from '../../../platform/failure';
import { causeOf, hasCode } from '../../../platform/libc';
import { isWithin } from '../../../platform/mount-table';
import { CLUSTER_DIRECTORY } from '../../../server/cluster/shared-volume';
import type { Rights } from '../../../server/devices/rights';
import { printError } from '../../run';
import type { ServerReport } from '../../status/reports';

export interface RightsFlags {
  readOnly?: boolean;
  readWrite?: boolean;
  path?: string;
}

function parsePath(given: string, root: string): string {
  // An unset variable in a script must not give a device everything.
  if (given === '')
    throw new Failure('--path is empty. Name a directory, or . for the whole export', 'usage');
  if (isAbsolute(given)) {
    const meant = (isWithin(given, root) ? relative(root, given) : given.replace(/^\/+/, '')) || '.';
    throw new Failure(
      `--path starts at the export's root, ${root}, so it has no / in front. Did you mean ${meant}?`,
      'usage',
    );
  }
  const { data } = subdirectory.schema.safeParse(given);
  if (data === undefined || data.split('/').includes(CLUSTER_DIRECTORY))
    throw new Failure(wrongValue('--path', { ...subdirectory, help: '' }, given), 'usage');
  return data;
}

/** The server follows no symlink on the way, since whoever can write there could change it. */
function checkDirectory(path: string, root: string): void {
  let at = root;
  for (const name of path.split('/')) {
    let stats;
    try {
      stats = lstatSync((at = join(at, name)));
    } catch (error) {
      if (hasCode(error, 'ENOENT')) throw new Failure(`${at} does not exist. Create it, or check the name`);
      return printError('netfs', `warning: ${at} cannot be checked (${causeOf(error)})`);
    }
    if (stats.isSymbolicLink())
      throw new Failure(`${at} is a symlink, which the server does not follow. Name its target`);
    if (!stats.isDirectory()) throw new Failure(`${at} is not a directory. Name one`);
  }
}

/** What the flags leave out stays as in `earlier`. A path cannot be checked while the export's disk is away. */
export function rightsFrom(
  flags: RightsFlags,
  earlier: Rights,
  root: string,
  running: ServerReport | undefined,
): Rights {
  const readOnly = flags.readOnly ?? (flags.readWrite ? false : earlier.readOnly);
  if (flags.path === undefined) return { readOnly, path: earlier.path };
  const path = parsePath(flags.path, root);
  if (running?.unavailable) printError('netfs', `warning: --path cannot be checked: ${running.unavailable}`);
  else if (path !== '') checkDirectory(path, root);
  return { readOnly, path };
}

export const accessText = ({ readOnly, path }: Rights, root: string, isWritable: boolean): string =>
  `${readOnly || !isWritable ? 'read' : 'read and change'} ${join(root, path)}`;

/** Such a server lets no restricted device in. */
export const predatesRights = ({ release }: ServerReport): boolean => /^0\.[1-5]\./.test(release);
