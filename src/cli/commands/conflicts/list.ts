// `netfs conflicts`.
import { fetchCommand } from '../../../client/changes/write-back/refusal-text';
import { quoteForShell } from '../../../config/shell-quote';
import { fromBytes } from '../../../platform/libc';
import { localTime } from '../../../platform/time-text';
import { EXIT, print, printError } from '../../run';
import { type OpenConflict, findConflicts } from '../../status/conflicts';
import { netfsMounts } from '../../status/mounts';
import { collectReports } from '../../status/reports';
import { mountPointOf } from '../sync';

const NAME = 'netfs conflicts';

const field = (label: string, text: string): string => `  ${label.padEnd(9)}${text}`;

function jsonOf({ path, mountPoint, note: { keptAs, reason, at, kind } }: OpenConflict): object {
  return { path: fromBytes(path), mine: keptAs && fromBytes(keptAs), reason, at, kind, mountPoint };
}

function mineText({ note: { kind, keptAs } }: OpenConflict): string {
  if (keptAs === null) return kind === 'other' ? 'a change of which there is no copy' : 'you removed it';
  return `${fromBytes(keptAs)}${kind === 'parts' ? ' (only the parts that you wrote)' : ''}`;
}

function linesOf(conflict: OpenConflict, stateDir: string | undefined): string[] {
  const { kind, keptAs, reason, at } = conflict.note;
  const path = fromBytes(conflict.path);
  const choices = kind === 'other' ? 'theirs' : kind === 'parts' ? 'theirs, or both' : 'mine, theirs or both';
  const flag = stateDir === undefined || conflict.client ? '' : ` --state-dir=${quoteForShell(stateDir)}`;
  const fetches = kind === 'repository' && keptAs !== null;
  return [
    path,
    field('reason', `${reason}, at ${localTime(at)}`),
    field(
      'theirs',
      conflict.isOnMount
        ? path
        : `${fromBytes(conflict.note.path)} in the export, outside what is mounted now`,
    ),
    field('mine', mineText(conflict)),
    ...(fetches ? [field('commits', fetchCommand(fromBytes(keptAs)))] : []),
    field('resolve', `netfs resolve ${quoteForShell(path)}${flag} --keep=${choices}`),
  ];
}

export async function listConflicts(
  given: string[],
  asJson: boolean,
  stateDir: string | undefined,
): Promise<number> {
  const { mounts } = await collectReports();
  const survey = findConflicts(mounts, { stateDir });
  const known = [...[...netfsMounts(), ...mounts].map(({ mountPoint }) => mountPoint), ...survey.mountPoints];
  const chosen = await Promise.all(given.map((path) => mountPointOf(path, known, false)));
  const isChosen = ({ mountPoint }: { mountPoint: string | null }): boolean =>
    chosen.length === 0 || mountPoint === null || chosen.includes(mountPoint);
  const conflicts = survey.conflicts.filter(isChosen);
  const hidden = mounts.filter(
    (mount) => isChosen(mount) && mount.conflicts > 0 && !survey.mountPoints.includes(mount.mountPoint),
  );
  for (const { file } of survey.damaged.filter(isChosen))
    printError(
      NAME,
      `the notes in ${file} are damaged, so some may be missing here. The client's log names each`,
    );
  for (const { mountPoint, conflicts: count, state } of hidden)
    printError(
      NAME,
      `${mountPoint} has ${count} whose notes in ${state?.directory} are not yours to read: run this as the mount's owner, or see netfs status`,
    );
  const lines = asJson
    ? JSON.stringify({ conflicts: conflicts.map(jsonOf) }, null, 2).split('\n')
    : conflicts.flatMap((conflict) => ['', ...linesOf(conflict, stateDir)]).slice(1);
  for (const line of lines) print(line);
  if (conflicts.length + hidden.length > 0) return EXIT.runtime;
  if (!asJson) print('There are no conflicts.');
  return EXIT.success;
}
