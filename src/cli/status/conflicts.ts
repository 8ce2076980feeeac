// The open conflicts and refused changes, from the notes in every `stateDir` that this machine is known to have.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { bestEffort } from '../../client/journal/best-effort';
import { type StoredNote, notesDirectoryOf, readNotes } from '../../client/journal/refusal-notes';
import { toBytes } from '../../platform/libc';
import { pathBelow } from '../../protocol/structs';
import { type Places, findStateDirectories } from './leftovers';
import type { MountReport } from './reports';

export interface OpenConflict {
  note: StoredNote;
  /** The absolute name on the mount, as bytes. */
  path: string;
  /** False if the mount now shows a part of the export that lacks it. `path` is then the name that it had. */
  isOnMount: boolean;
  mountPoint: string;
  stateDir: string;
  /** The owner of the notes. */
  author: { uid: number; gid: number };
  /** The running client that has the note. */
  client: MountReport | undefined;
}

export interface Survey {
  /** Those of one mount are in order, the oldest first. */
  conflicts: OpenConflict[];
  /** All that have notes, open or not. */
  mountPoints: string[];
  damaged: { file: string; mountPoint: string | null }[];
}

function placeOf(
  note: StoredNote,
  mountPoint: string,
  mounts: MountReport[],
): Pick<OpenConflict, 'path' | 'isOnMount'> {
  const mount = mounts.findLast((each) => each.mountPoint === mountPoint);
  const formerRoot = note.root ?? '';
  const inside = pathBelow(mount ? toBytes(mount.path) : formerRoot, note.path);
  const names = inside ?? pathBelow(formerRoot, note.path) ?? note.path;
  return {
    path: join(toBytes(mountPoint), names),
    isOnMount: inside !== undefined && !names.split('/').includes('..'),
  };
}

/** Any process can pose as a client and name a `stateDir`, and `netfs resolve` acts on what notes say. */
function trustedAuthors(given: string | undefined): (number | undefined)[] {
  const self = process.geteuid?.();
  if (self !== 0) return [0, self];
  return [0, Number(process.env.SUDO_UID), given === undefined ? 0 : bestEffort(() => statSync(given).uid)];
}

/** Notes that cannot be read are another account's. */
export function findConflicts(mounts: MountReport[], places: Places): Survey {
  const survey: Survey = { conflicts: [], mountPoints: [], damaged: [] };
  const trusted = trustedAuthors(places.stateDir);
  for (const { path: stateDir, clients } of findStateDirectories(mounts, places)) {
    const directory = notesDirectoryOf(stateDir);
    for (const name of bestEffort(() => readdirSync(directory)) ?? []) {
      const file = join(directory, name);
      const notes = name.endsWith('.new') ? undefined : bestEffort(() => readNotes(file));
      if (!notes || !trusted.includes(notes.author.uid)) continue;
      const { mountPoint, open, isDamaged, author } = notes;
      if (isDamaged) survey.damaged.push({ file, mountPoint });
      if (mountPoint === null || name.endsWith('.damaged')) continue;
      survey.mountPoints.push(mountPoint);
      const client = clients.findLast((each) => each.mountPoint === mountPoint);
      for (const note of open)
        survey.conflicts.push({
          note,
          ...placeOf(note, mountPoint, mounts),
          mountPoint,
          stateDir,
          author,
          client,
        });
    }
  }
  return survey;
}
