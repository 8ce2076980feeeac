// Brings the client's version of a conflict onto the mount, in place of the server's or beside it.
import { mkdirSync } from 'node:fs';
import { basename, dirname, extname } from 'node:path';
import { Failure } from '../../../platform/failure';
import { fromBytes, toBytes } from '../../../platform/libc';
import { bytesOf } from '../../../platform/paths';
import { COMPANIONS, SQLITE_HEADER } from '../../../platform/sqlite-files';
import type { OpenConflict } from '../../status/conflicts';
import { type Source, statOf, syncPath } from './files';
import type { KeptCopy } from './kept-copy';
import { replace, replaceTogether, withDraft } from './replacing';
import { RepositoryDraft } from './repository';

/** Leaves room in a name for the mark, the extension and a companion's ending. */
const MAX_STEM_BYTES = 200;
const MAX_EXTENSION_BYTES = 16;

/** The directories between the mount point and the path, from the top down. */
function parentsOf(path: string, mountPoint: string): string[] {
  const parent = dirname(path);
  return parent.length > toBytes(mountPoint).length ? [...parentsOf(parent, mountPoint), parent] : [];
}

/** It passes no symlink, since the server could point one out of the mount. */
function makeParents(path: string, mountPoint: string): void {
  for (const parent of parentsOf(path, mountPoint)) {
    const stats = statOf(parent);
    if (stats?.isDirectory()) continue;
    if (stats) throw new Failure(`${fromBytes(parent)} is not a directory now: move it away, and try again`);
    mkdirSync(bytesOf(parent));
    syncPath(dirname(parent));
  }
}

/** A rescued file is private, whatever the mode of the file that it is a version of. */
function modeFor({ note: { kind, mode }, path }: OpenConflict): number | undefined {
  if (kind !== 'content' && kind !== 'parts') return undefined;
  const theirs = statOf(path);
  return mode ?? (theirs?.isFile() ? theirs.mode & 0o777 : undefined);
}

function copyTogether(conflict: OpenConflict, copy: KeptCopy, path: string, old: string[]): void {
  const { endings } = copy;
  withDraft(path, endings, (draft) => {
    for (const ending of endings) copy.source.copy(copy.path + ending, draft + ending, modeFor(conflict));
    replaceTogether(draft, endings, path, old);
  });
}

/** Where both have a directory, the server's files that the copy lacks stay. */
function layOver(source: Source, from: string, path: string, mode?: number): void {
  if (source.stat(from)?.isDirectory() && statOf(path)?.isDirectory()) {
    for (const name of source.names(from)) layOver(source, `${from}/${name}`, `${path}/${name}`);
    return;
  }
  withDraft(path, [''], (draft) => {
    source.copy(from, draft, mode);
    replace(draft, path);
  });
}

function replaceRepository(copy: KeptCopy, path: string): string | undefined {
  const repository = new RepositoryDraft(copy.source);
  withDraft(path, [''], (draft) => {
    repository.takeOver(path, copy.path, draft);
    copy.source.copy(copy.path, draft);
    replace(draft, path);
  });
  return repository.savedUnder && `the server's branches that differ are under ${repository.savedUnder}/`;
}

/** Returns a remark for the user, if there is one. */
export function putInPlace(conflict: OpenConflict, copy: KeptCopy): string | undefined {
  const { path, mountPoint, note } = conflict;
  makeParents(path, mountPoint);
  if (note.kind === 'repository' && statOf(path)?.isDirectory()) return replaceRepository(copy, path);
  // A refusal keeps each file by itself, so nothing says whose journal that is.
  const journal = note.kind === 'content' && COMPANIONS.find((ending) => statOf(path + ending)?.size);
  if (journal && copy.source.startsWith(copy.path, SQLITE_HEADER))
    throw new Failure(
      `${fromBytes(path + journal)} would corrupt your database: close the programs that use it, or use --keep=both`,
    );
  if (note.kind === 'database') copyTogether(conflict, copy, path, ['', ...COMPANIONS]);
  else layOver(copy.source, copy.path, path, modeFor(conflict));
  return undefined;
}

/** Returns the new name, such as `notes.mine.txt`. The mount's root has nothing beside it, so its copy goes inside. */
export function putBeside(conflict: OpenConflict, copy: KeptCopy): string {
  const { mountPoint, note } = conflict;
  const path =
    conflict.path === toBytes(mountPoint) ? `${conflict.path}/${basename(conflict.path)}` : conflict.path;
  makeParents(path, mountPoint);
  const extension = extname(path).length > MAX_EXTENSION_BYTES ? '' : extname(path);
  const whole = basename(path, extension);
  // A cut must not split a character.
  const stem =
    whole.length > MAX_STEM_BYTES
      ? whole.slice(0, MAX_STEM_BYTES).replace(/[\xc0-\xff][\x80-\xbf]*$/, '')
      : whole;
  const mark = note.kind === 'parts' ? 'my-parts' : 'mine';
  for (let number = 1; ; number++) {
    const name = `${dirname(path)}/${stem}.${mark}${number > 1 ? `-${number}` : ''}${extension}`;
    if (['', ...COMPANIONS].some((ending) => statOf(name + ending))) continue;
    copyTogether(conflict, copy, name, []);
    return name;
  }
}

export function removeFromMount({ path, mountPoint, note }: OpenConflict): void {
  if (!parentsOf(path, mountPoint).every((parent) => statOf(parent)?.isDirectory())) return;
  replaceTogether(path, [], path, note.kind === 'database' ? ['', ...COMPANIONS] : ['']);
  syncPath(dirname(path));
}
