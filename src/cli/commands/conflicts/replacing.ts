// Gives finished drafts their names on the mount. What had those names is removed only once the server has it all.
import { randomBytes } from 'node:crypto';
import { dirname } from 'node:path';
import { bestEffort } from '../../../client/journal/best-effort';
import { At } from '../../../platform/at-flags';
import { Failure } from '../../../platform/failure';
import { renameAt } from '../../../platform/files';
import { causeOf, fromBytes, hasCode } from '../../../platform/libc';
import { RenameFlag } from '../../../protocol/structs';
import { removeTree, statOf, syncPath } from './files';

interface Move {
  from: string;
  to: string;
  ino: number | undefined;
}

/** A free name in the same directory. */
export const spareName = (path: string, role = 'netfs'): string =>
  `${dirname(path)}/.${role}-${randomBytes(6).toString('hex')}`;

/** Returns false if the server's file system lacks the flag. */
function rename(from: string, to: string, flags = 0): boolean {
  try {
    renameAt(At.workingDirectory, from, At.workingDirectory, to, flags);
    return true;
  } catch (error) {
    if (flags !== 0 && hasCode(error, 'EINVAL', 'ENOTSUP', 'EOPNOTSUPP')) return false;
    throw error;
  }
}

function renameToFreeName(from: string, to: string): void {
  if (!rename(from, to, RenameFlag.noReplace)) rename(from, to);
}

/** Another program's fsync may have taken the error of a refusal, so this also looks at what is there. */
function confirm(path: string, ino: number | undefined): void {
  syncPath(dirname(path));
  if (statOf(path)?.ino !== ino) throw new Error('somebody else has changed it meanwhile');
}

/** It stops at a file that somebody else has replaced, since going on would mix the two versions. */
function undo(moves: Move[]): void {
  for (const { from, to, ino } of [...moves].reverse()) {
    if (statOf(from)?.ino === ino) continue;
    if (statOf(to)?.ino !== ino) return;
    renameToFreeName(to, from);
  }
}

/** Runs `work`, and then removes whatever is left of the draft and of its name with each of the endings. */
export function withDraft(path: string, endings: string[], work: (draft: string) => void): void {
  const draft = spareName(path);
  try {
    work(draft);
  } finally {
    for (const ending of endings) bestEffort(() => removeTree(draft + ending));
  }
}

/**
 * Moves the files named `path` with one of the `old` endings away, and then those named `draft` with one of the
 * `fresh` endings in, both in the given order. After a failure it moves them all back.
 */
export function replaceTogether(draft: string, fresh: string[], path: string, old: string[]): void {
  const aside = spareName(path, 'netfs-theirs');
  const leaving = old.filter((ending) => statOf(path + ending));
  const moveOf = (from: string, to: string): Move => ({ from, to, ino: statOf(from)?.ino });
  const moves = [
    ...leaving.map((ending) => moveOf(path + ending, aside + ending)),
    ...fresh.map((ending) => moveOf(draft + ending, path + ending)),
  ];
  try {
    for (const { from, to, ino } of moves) {
      renameToFreeName(from, to);
      confirm(to, ino);
    }
  } catch (error) {
    bestEffort(() => undo(moves));
    const stranded = leaving.find((ending) => bestEffort(() => statOf(aside + ending)));
    if (stranded === undefined) throw error;
    throw new Failure(
      `it stays unresolved (${causeOf(error)}). Your version stays kept, and the server's is now ${fromBytes(aside + stranded)}`,
    );
  }
  for (const ending of leaving) removeTree(aside + ending);
}

/** Replaces one file or tree, in one step if the server can. The old one may be left under the draft's name. */
export function replace(draft: string, path: string): void {
  const [mine, theirs] = [statOf(draft), statOf(path)];
  if (!theirs) renameToFreeName(draft, path);
  else if (!mine?.isDirectory() && !theirs.isDirectory()) rename(draft, path);
  else if (!rename(draft, path, RenameFlag.exchange)) return replaceTogether(draft, [''], path, ['']);
  confirm(path, mine?.ino);
}
