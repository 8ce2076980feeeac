// Finds the leftovers: what `stateDir` holds, the server lacks and no running client is delivering. It only reads,
// so commands can use it when no client runs.
import { readdirSync } from 'node:fs';
import { lstat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { quoteForShell } from '../config/shell-quote';
import { causeOf, hasCode } from '../platform/libc';
import { Backlog, changesText } from './changes/write-back/backlog';
import { bestEffort } from './journal/best-effort';
import type { Header, Journal } from './journal/journal';
import { Journals, idsAmong } from './journal/journals';
import { notesDirectoryOf, readNotes } from './journal/refusal-notes';
import { UnknownVersion } from './journal/reopening';
import { listRescued, rescuedDirectoryOf } from './journal/rescued-files';
import type { StateDirectory } from './journal/state-directory';
import type { Leftover } from './types';
import { listStores } from './pin-store/labels';

/** How many rescued files and refusals are listed. There can be tens of thousands. */
const LISTED = 100;

/** `file` is its path as bytes, which need not be text. */
export type Found = Leftover & { file: Buffer };
/** Whether to skip a journal, because a running client holds it or it is of no interest. */
export type Skips = (id: string, header: Header | undefined) => boolean;

const mountPointOf = (journal: Journal): string | null =>
  journal.hasOrigin ? journal.header.mountPoint : null;

function found(
  kind: Leftover['kind'],
  file: string | Buffer,
  mountPoint: string | null,
  message: string,
  changes = 0,
): Found {
  return { kind, path: file.toString(), mountPoint, changes, message, file: Buffer.from(file) };
}

function unreadable(path: string, error: unknown): Found {
  const [cause, cure] =
    error instanceof UnknownVersion
      ? ['a later release wrote it', 'upgrade NetFS, and mount again']
      : hasCode(error, 'EACCES')
        ? ['EACCES', 'run this with sudo']
        : [causeOf(error), 'mend that, and mount again'];
  return found(
    'unreadable',
    path,
    null,
    `cannot tell whether ${path} holds undelivered changes (${cause}): ${cure}`,
  );
}

function inJournal(journal: Journal, path: string, stateDir: string): Found[] {
  const backlog = Backlog.readFrom(journal);
  const { server, port, mountPoint } = journal.header;
  const changes = backlog.length + [...backlog.histories.values()].filter(({ cause }) => cause).length;
  if (journal.isDamaged) {
    const message = `the journal ${path} is damaged, so changes may be missing: mount again, which saves all that can be saved`;
    return [found('damaged', path, mountPointOf(journal), message, changes)];
  }
  const message = `${changesText(changes)} made on ${mountPoint} ${changes === 1 ? 'has' : 'have'} not reached ${server}:${port}: mount that export again with stateDir ${stateDir}`;
  return changes > 0 ? [found('undelivered', path, mountPoint, message, changes)] : [];
}

function setAside(journals: Journals, id: string, names: string[]): Found {
  const [path = ''] = ['0', '1']
    .filter((number) => names.includes(`${id}.${number}.damaged`))
    .map((number) => journals.pathOf(id, `${number}.damaged`));
  // A journal whose mount point is unknown is reported for every mount.
  const mountPoint = bestEffort(() => journals.read(id, mountPointOf, '.damaged')) ?? null;
  const message = `a journal was damaged, so changes may be missing on the server. Check your latest work there, and then run: rm ${quoteForShell(journals.pathOf(id, ''))}?.damaged`;
  return found('damaged', path, mountPoint, message);
}

export function surveyJournals(stateDir: string, skips: Skips): Found[] {
  const journals = new Journals(stateDir);
  let names: string[];
  try {
    names = journals.names();
  } catch (error) {
    return [unreadable(journals.path, error)];
  }
  const left = idsAmong(names, 'journal').flatMap((id) => {
    const path = journals.pathOf(id, names.includes(`${id}.0`) ? '0' : '1');
    try {
      if (skips(id, undefined)) return [];
      journals.checkPrivate(true);
      return journals.read(id, (journal) =>
        journal.hasOrigin && skips(id, journal.header) ? [] : inJournal(journal, path, stateDir),
      );
    } catch (error) {
      return [unreadable(path, error)];
    }
  });
  return [...left, ...idsAmong(names, 'damaged').map((id) => setAside(journals, id, names))];
}

/** `held` are the directories of the stores that running clients have. */
export function surveyPins(stateDir: string, held: string[]): Found[] {
  return listStores(stateDir).flatMap(({ path, label, isUndelivered }) => {
    if (!isUndelivered || held.some((each) => basename(each) === basename(path))) return [];
    if (!label)
      return [
        found(
          'damaged',
          path,
          null,
          `${path} holds changes to pins, and its label is damaged or of a later release: upgrade NetFS, or restore that file`,
        ),
      ];
    const { mountPoint, server, port } = label;
    const message = `changes made in the pins of ${mountPoint} have not reached ${server}:${port}: mount that export again with stateDir ${stateDir}. If it is mounted, its log says why it cannot open ${path}`;
    return [found('undelivered', path, mountPoint, message)];
  });
}

/** Notes that cannot be read are another account's. */
export function surveyRefusals(stateDir: string): Found[] {
  const directory = notesDirectoryOf(stateDir);
  const noted = new Map<string, Pick<Leftover, 'mountPoint' | 'message'>>();
  const others: Found[] = [];
  for (const name of bestEffort(() => readdirSync(directory)) ?? []) {
    const path = join(directory, name);
    const notes = name.endsWith('.new') ? undefined : bestEffort(() => readNotes(path));
    if (!notes) continue;
    const { mountPoint, open, isDamaged } = notes;
    const damage = `the notes in ${path} are damaged, so a refused change may be missing here. The client's log names each. Then remove that file`;
    if (isDamaged) others.push(found('damaged', path, mountPoint, damage));
    for (const { keptAs, message, isNamed } of name.endsWith('.damaged') ? [] : open) {
      if (keptAs !== null) noted.set(keptAs, { mountPoint, message });
      else if (!isNamed) others.push(found('refused', path, mountPoint, message));
    }
  }
  const rescued = listRescued(stateDir, [...noted.keys()]).map((file) => {
    const path = file.toString();
    const { mountPoint = null, message = `the server did not take what is kept in ${path}` } =
      noted.get(file.toString('latin1')) ?? {};
    return found('rescued', file, mountPoint, `${message}. Remove that file once you have what you need`);
  });
  return [...others, ...rescued];
}

/** Sums up what is too much to list. */
export function listOf(all: Found[], stateDir: string): Leftover[] {
  const isMinor = ({ kind }: Found): boolean => kind === 'rescued' || kind === 'refused';
  const minor = all.filter(isMinor);
  const listed = [...all.filter((each) => !isMinor(each)), ...minor.slice(0, LISTED)];
  const rest = minor.slice(LISTED);
  const path = rescuedDirectoryOf(stateDir);
  for (const mountPoint of new Set(rest.map((each) => each.mountPoint))) {
    const { length } = rest.filter((each) => each.mountPoint === mountPoint);
    listed.push(found('rescued', path, mountPoint, `up to ${length} more were refused: see ${path}`));
  }
  return listed.map(({ file: _, ...leftover }) => leftover);
}

/** What earlier clients have left of one mount. After the start it only shrinks, as the user removes files. */
export class MountLeftovers {
  private all: Found[];
  private readonly stateDir: string;

  constructor({ path, journals, ownRescues }: StateDirectory, mountPoint: string) {
    const skips: Skips = (id, header) =>
      journals.held.has(id) || (header?.mountPoint ?? mountPoint) !== mountPoint;
    // The client reports these among its own refusals.
    const isOwn = (each: Found): boolean => each.kind === 'refused' || ownRescues.has(each.path);
    this.stateDir = path;
    this.all = [...surveyJournals(path, skips), ...surveyRefusals(path)].filter(
      (each) => !isOwn(each) && (each.mountPoint ?? mountPoint) === mountPoint,
    );
  }

  get listed(): Leftover[] {
    return listOf(this.all, this.stateDir);
  }

  async refresh(): Promise<void> {
    const gone = new Set<Found>();
    let present = 0;
    for (const each of this.all) {
      if (present > LISTED && each.kind === 'rescued') break;
      await lstat(each.file).then(
        () => present++,
        (error: unknown) => hasCode(error, 'ENOENT', 'ENOTDIR') && gone.add(each),
      );
    }
    this.all = this.all.filter((each) => !gone.has(each));
  }
}
