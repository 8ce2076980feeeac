// Removes what the clients of one mount point have stored. The caller has made sure that none runs, and that the
// server lacks nothing.
import { dirname, join } from 'node:path';
import { removeIfEmpty, removeTree } from '../platform/durable';
import { BLOCKS_DIRECTORY } from './disk-cache/disk-cache';
import { Journals, idsAmong } from './journal/journals';
import { notesFileOf } from './journal/refusal-notes';
import { rescuedDirectoryOf } from './journal/rescued-files';
import { shownFileOf } from './journal/shown-file';
import { knownServerFileOf } from './known-server';
import { listStores, storesIn } from './pin-store/labels';
import { pinnedDataIn, removeStore } from './pin-store/stores';

export interface StoredMount {
  mountPoint: string;
  stateDir: string;
  cacheDir: string | undefined;
  /** Its server's address, unless another mount has the same. */
  server: string | undefined;
}

export function forgetMount({ mountPoint, stateDir, cacheDir, server }: StoredMount): void {
  const journals = new Journals(stateDir);
  // A client that was killed leaves its journal, even with nothing in it.
  for (const id of idsAmong(journals.names(), 'journal'))
    if (journals.read(id, ({ header }) => header.mountPoint === mountPoint))
      journals.claim(id)?.files.remove();
  for (const { id, label, isUndelivered } of listStores(stateDir))
    if (label?.mountPoint === mountPoint && !isUndelivered) removeStore(id, stateDir, cacheDir);
  const files = [notesFileOf(stateDir, mountPoint), shownFileOf(stateDir, mountPoint)];
  if (server !== undefined) files.push(knownServerFileOf(stateDir, server));
  files.forEach(removeTree);
  [...files.map(dirname), journals.path, storesIn(stateDir), rescuedDirectoryOf(stateDir)].forEach(
    removeIfEmpty,
  );
  if (cacheDir === undefined) return;
  // A block's name does not tell whose it is. Other mounts that share the directory fetch theirs again.
  removeTree(join(cacheDir, BLOCKS_DIRECTORY));
  removeIfEmpty(pinnedDataIn(cacheDir));
}
