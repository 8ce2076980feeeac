// Follows a path name by name. Paths are bytes, held one to a character.
import { join } from 'node:path';
import { At } from '../../platform/at-flags';
import { readLinkAt } from '../../platform/files';
import { statAt } from '../../platform/stat';
import { FileType, typeOf } from '../../protocol/structs';

const MAX_LINKS = 40;
const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;
const ANYONE = -1;

export interface Resolved {
  /** With every symlink resolved, as far as the path exists. */
  realPath: string;
  /** Who owns those symlinks. */
  linkOwners: number[];
  /** Who can put another directory in its place by renaming. ANYONE stands for a group or for all. */
  renamers: number[];
}

/** Runs before each name is looked at. `leadsOn` says that the next name is one inside it. */
export type BeforeStep = (path: string, leadsOn: boolean) => void;

export function resolveLinks(path: string, beforeStep?: BeforeStep): Resolved {
  const linkOwners: number[] = [];
  const renamers: number[] = [];
  const left = path.split('/');
  let realPath = '/';
  for (let name = left.shift(); name !== undefined; name = left.shift()) {
    const next = join(realPath, name);
    beforeStep?.(next, (left.find((rest) => rest !== '' && rest !== '.') ?? '..') !== '..');
    try {
      const { mode, uid } = statAt(At.workingDirectory, next, false);
      if (typeOf(mode) === FileType.symlink && linkOwners.push(uid) <= MAX_LINKS) {
        const link = readLinkAt(At.workingDirectory, next);
        left.unshift(...link.split('/'));
        if (link.startsWith('/')) realPath = '/';
        continue;
      }
      const isOpenToOthers = mode & WRITABLE_BY_OTHERS && !(mode & STICKY);
      if (left.some((rest) => rest !== '')) renamers.push(isOpenToOthers ? ANYONE : uid);
    } catch {
      // The rest of the path may appear when a disk is mounted.
      return { realPath: join(next, ...left).replace(/(?<=.)\/$/, ''), linkOwners, renamers };
    }
    realPath = next;
  }
  return { realPath, linkOwners, renamers };
}
