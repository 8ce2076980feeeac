// What receipts and ledgers share: each is a file that is named by its client's random id.
import { constants, copyFileSync, readdirSync, readlinkSync, statSync } from 'node:fs';
import { pathOf, removeAt, unlessMissing } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { CLIENT_ID_BYTES } from '../../protocol/claims';
import { FsError } from '../../protocol/errors';

export function fileNameOf(id: string, length: number): string {
  if (id.length !== length) throw new FsError('EINVAL');
  return Buffer.from(id, 'latin1').toString('hex');
}

/** Makes room for one more. A client that ends cleanly removes its own. */
export function removeOldest(directory: number, limit: number): void {
  const names = readdirSync(pathOf(directory));
  if (names.length < limit) return;
  const timeOf = (name: string): number =>
    statSync(`${pathOf(directory)}/${name}`, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const byAge = names.map((name) => ({ name, time: timeOf(name) })).sort((a, b) => a.time - b.time);
  for (const { name } of byAge.slice(0, 1 - limit)) unlessMissing(() => removeAt(directory, name, false));
}

/** Returns a sentence for the log. An earlier copy stays, since it is the closer to what happened. */
export function keepDamaged(directory: number, name: string): string {
  const path = `${pathOf(directory)}/${name}`;
  try {
    copyFileSync(path, `${path}.damaged`, constants.COPYFILE_EXCL);
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) return `No copy of ${name} could be kept`;
  }
  return `Check that disk. A copy is in ${readlinkSync(pathOf(directory))}/${name}.damaged`;
}

/** The names of the files whose id starts with the client's. */
export const filesOfClient = (directory: number, client: string): string[] =>
  readdirSync(pathOf(directory)).filter(
    (name) => name.startsWith(fileNameOf(client, CLIENT_ID_BYTES)) && !name.includes('.'),
  );
