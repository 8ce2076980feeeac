// Which export `netfs share` may use again. Its invitation has all the rights of the export, so that must give
// no more than was asked for.
import type { Settings } from '../../../config/settings';
import { quoteForShell } from '../../../config/shell-quote';
import { Failure } from '../../../platform/failure';
import { type ServerReport, collectReports } from '../../status/reports';
import { unitFor } from '../../units/systemctl';
import { isSameFile, mayWrite, processOf } from '../devices/export';
import { settingsInUse } from './settings-files';

interface Wish {
  root: string;
  readWrite: boolean;
}

interface Candidate {
  file: string;
  settings: Settings<'server'>;
  running: ServerReport | undefined;
}

function excessOf({ file, settings, running }: Candidate, { root, readWrite }: Wish): string | undefined {
  const unit = unitFor('server', file);
  if (running && !isSameFile(running.root, root))
    return `the server of ${file} exports ${running.root}, so an invitation would lead there. To apply the file, run: sudo systemctl restart ${unit}`;
  if (readWrite || !mayWrite(settings, running)) return undefined;
  const cure = settings.readWrite
    ? `netfs set ${quoteForShell(root)} readWrite=false`
    : `systemctl reload ${unit}`;
  return `${root} is already shared read-write, so an invitation could change its files. Add --read-write if it may. For a device that only reads, use 'netfs invite DEVICE --read-only'. To make it read-only for every device, run: sudo ${cure}`;
}

export function requireNoMoreThanAsked(candidate: Candidate, wish: Wish): void {
  const excess = excessOf(candidate, wish);
  if (excess) throw new Failure(excess);
}

/** Undefined if the directory has no export. Throws a Failure if each that it has would give too much. */
export async function findEarlierExport(wish: Wish): Promise<Candidate | undefined> {
  const { servers } = await collectReports();
  const candidates = settingsInUse('server')
    .filter(({ settings }) => isSameFile(settings.root, wish.root))
    .map((found) => ({ ...found, running: processOf(found.file, servers) }));
  const mostImportantFirst: ((candidate: Candidate) => boolean)[] = [
    (candidate) => excessOf(candidate, wish) === undefined,
    ({ settings }) => settings.keyFile !== undefined,
    ({ settings }) => settings.readWrite === wish.readWrite,
    ({ running }) => running !== undefined,
  ];
  const [best] = mostImportantFirst.reduce(
    (left, isGood) => (left.some(isGood) ? left.filter(isGood) : left),
    candidates,
  );
  if (best) requireNoMoreThanAsked(best, wish);
  return best;
}
