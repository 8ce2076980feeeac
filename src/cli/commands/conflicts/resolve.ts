// `netfs resolve`. For each path, it first makes the mount as the user wants it, then closes the notes, and removes the
// kept copies last. So a failure at any point loses nothing, and the command can be run again.
import { readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { absolutePath } from '../../../config/locations';
import { Failure } from '../../../platform/failure';
import { causeOf, fromBytes, toBytes, withErrnoName } from '../../../platform/libc';
import { realPathSoFar } from '../../../platform/paths';
import { EXIT, print, printError } from '../../run';
import { type OpenConflict, findConflicts } from '../../status/conflicts';
import { collectReports } from '../../status/reports';
import { closeNote, isMounted, startResolving } from './closing';
import { KeptCopy } from './kept-copy';
import { putBeside, putInPlace, removeFromMount } from './restoring';

const NAME = 'netfs resolve';
const CHOICES = ['mine', 'theirs', 'both'] as const;
type Keep = (typeof CHOICES)[number];

/** By the text of each path and of each kept copy's path. */
function indexOf(conflicts: OpenConflict[]): Map<string, OpenConflict[]> {
  const index = new Map<string, OpenConflict[]>();
  for (const conflict of conflicts)
    for (const name of [conflict.path, conflict.note.keptAs ?? []].flat().map(fromBytes))
      index.set(name, [...(index.get(name) ?? []), conflict]);
  return index;
}

function conflictsAt(given: string, index: Map<string, OpenConflict[]>): OpenConflict[] {
  const path = absolutePath(given);
  const found = index.get(path) ?? index.get(join(realPathSoFar(dirname(path)), basename(path))) ?? [];
  if (found.length === 0) throw new Failure(`${given} has no conflict. See netfs conflicts`, 'usage');
  if (found.every((each) => each.path === found[0]?.path)) return found;
  // Names that are not UTF-8 can have the same text. Only the kernel still has the arguments' bytes.
  const words = readFileSync('/proc/self/cmdline', 'latin1')
    .split('\0')
    .filter((word) => fromBytes(word) === given);
  const exact = found.filter((each) => words.some((word) => `/${each.path}`.endsWith(join('/', word))));
  if (exact.length === 0)
    throw new Failure(`${given} stands for several names that are not UTF-8: give the exact one`, 'usage');
  return exact;
}

/** Of one path's conflicts, the one whose version is to take the name. */
function latestVersion(conflicts: OpenConflict[]): OpenConflict {
  const latest = conflicts.findLast(({ note }) => note.kind !== 'other');
  if (!latest)
    throw new Failure(
      'there is no copy of your change: make it again if you want it, and then use --keep=theirs',
    );
  const { note, path, mountPoint } = latest;
  if (note.kind === 'parts')
    throw new Failure(
      `${fromBytes(note.keptAs ?? '')} has only the parts that you wrote: merge them by hand and then use --keep=theirs, or use --keep=both`,
    );
  if (path === toBytes(mountPoint))
    throw new Failure(
      "the mount's root cannot be replaced: take what you need from your copy, or use --keep=both",
    );
  return latest;
}

function checkReachable(conflict: OpenConflict): void {
  if (!isMounted(conflict)) throw new Failure(`${conflict.mountPoint} is not mounted: mount it first`);
  if (!conflict.isOnMount)
    throw new Failure(
      `it is outside what ${conflict.mountPoint} shows now: mount it with the earlier path setting`,
    );
}

async function resolvePath(
  conflicts: OpenConflict[],
  keep: Keep,
  say: (text: string) => void,
): Promise<void> {
  const winner = keep === 'mine' ? latestVersion(conflicts) : undefined;
  const copyOf = (conflict: OpenConflict): KeptCopy | undefined =>
    conflict.note.keptAs === null ? undefined : new KeptCopy(conflict.note.keptAs, conflict);
  for (const conflict of conflicts) {
    if (conflict === winner || (keep !== 'theirs' && conflict.note.keptAs !== null)) checkReachable(conflict);
    startResolving(conflict);
  }
  const others = conflicts.filter((each) => each !== winner);
  // The winner goes last, so that after a failure it is still the latest.
  for (const conflict of winner ? [...others, winner] : others) {
    const copy = copyOf(conflict);
    if (conflict === winner && copy) {
      say(['kept yours', putInPlace(conflict, copy) ?? []].flat().join('; '));
    } else if (conflict === winner) {
      removeFromMount(conflict);
      say('removed, as you had done');
    } else if (copy && keep !== 'theirs') {
      // Two of the client's versions need not build on each other, so an earlier one is not dropped.
      say(
        `${winner ? 'an earlier version of yours' : 'yours'} is now ${fromBytes(putBeside(conflict, copy))}`,
      );
    } else if (!winner) say(`kept the server's${keep === 'both' ? ', since you have no version of it' : ''}`);
    await closeNote(conflict);
    try {
      copy?.remove();
    } catch (error) {
      throw new Failure(
        `cannot remove ${fromBytes(copy?.path ?? '')} (${causeOf(error)}): remove it yourself`,
      );
    }
  }
}

export async function resolveConflicts(
  given: string[],
  choice: string | undefined,
  stateDir: string | undefined,
): Promise<number> {
  const keep = CHOICES.find((each) => each === choice);
  if (!keep)
    throw new Failure('say which version to keep: --keep=mine, --keep=theirs or --keep=both', 'usage');
  const { conflicts } = findConflicts((await collectReports()).mounts, { stateDir });
  const index = indexOf(conflicts);
  const chosen = new Set(given.flatMap((path) => conflictsAt(path, index)));
  const byPath = new Map<string, OpenConflict[]>();
  for (const each of conflicts.filter((conflict) => chosen.has(conflict)))
    byPath.set(each.path, [...(byPath.get(each.path) ?? []), each]);
  let status: number = EXIT.success;
  // A directory comes before what is in it.
  for (const path of [...byPath.keys()].sort()) {
    const name = fromBytes(path);
    await resolvePath(byPath.get(path) ?? [], keep, (text) => print(`${name}: ${text}`)).catch(
      (error: unknown) => {
        const cause = causeOf(withErrnoName(error));
        const problem =
          error instanceof Failure
            ? error.message
            : `it stays unresolved (${cause}), and your version stays kept: mend that, and try again`;
        printError(NAME, `${name}: ${problem}`);
        status = EXIT.runtime;
      },
    );
  }
  return status;
}
