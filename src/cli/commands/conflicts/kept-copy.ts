// The client's version of a conflict, in `stateDir`. Its owner could put a symlink anywhere on its path, so root reads
// and removes it with that owner's rights.
import { lstatSync, renameSync, rmdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { bytesOf } from '../../../platform/paths';
import { COMPANIONS } from '../../../platform/sqlite-files';
import type { OpenConflict } from '../../status/conflicts';
import { Source, removeTree } from './files';
import { spareName } from './replacing';

const BATCH = /^.*?\/rescued\/[\d-]+_\d{6}[^/]*/;

function asAccount<T>({ uid, gid }: OpenConflict['author'], work: () => T): T {
  if (process.geteuid?.() !== 0 || uid === 0) return work();
  const [ownGid = 0, groups = []] = [process.getegid?.(), process.getgroups?.()];
  try {
    process.setgroups?.([]);
    process.setegid?.(gid);
    process.seteuid?.(uid);
    return work();
  } finally {
    process.seteuid?.(0);
    process.setegid?.(ownGid);
    process.setgroups?.(groups);
  }
}

export class KeptCopy {
  readonly source: Source;
  /** Its directory in `rescued`. */
  private readonly batch: string;

  constructor(
    readonly path: string,
    private readonly conflict: OpenConflict,
  ) {
    this.batch = BATCH.exec(path)?.[0] ?? path;
    const owner = conflict.author.uid === 0 ? lstatSync(bytesOf(this.batch)) : conflict.author;
    this.source = new Source((work) => asAccount(owner, work));
  }

  /** The endings of the names that make it up. The main file's, which is empty, comes last. */
  get endings(): string[] {
    const companions = this.conflict.note.kind === 'database' ? COMPANIONS : [];
    return [...companions.filter((ending) => this.source.stat(this.path + ending)), ''];
  }

  remove(): void {
    const { path, batch, endings } = this;
    const doomed = spareName(path);
    this.source.as(() => {
      // It loses its name in one step, so that half of it cannot pass for the whole.
      renameSync(bytesOf(path), bytesOf(doomed));
      for (const ending of endings) removeTree(ending === '' ? doomed : path + ending);
      try {
        for (let above = dirname(path); above.length >= batch.length; above = dirname(above))
          rmdirSync(bytesOf(above));
      } catch {
        // It holds other copies.
      }
    });
  }
}
