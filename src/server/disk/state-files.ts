// What receipts and ledgers share: each is a file that is named by its client's random id.
import { readdirSync, statSync } from 'node:fs';
import { pathOf, removeAt, unlessMissing } from '../../platform/files';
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
