// Ends a mount only if no program would notice.
import { spawnSync } from 'node:child_process';
import { readFileSync, readdirSync, readlinkSync } from 'node:fs';
import { netfsMountAt } from '../../../client/fuse/mount-point';
import { bestEffort } from '../../../client/journal/best-effort';
import { Failure } from '../../../platform/failure';
import { isWithin } from '../../../platform/mount-table';

const UNMOUNT_MS = 10_000;
const NAMED_PROGRAMS = 5;

/** Reading these links does not reach the mount. */
function programsIn(mountPoint: string): string[] {
  return readdirSync('/proc')
    .filter((pid) => /^\d+$/.test(pid) && Number(pid) !== process.pid)
    .flatMap((pid) => {
      const descriptors = bestEffort(() => readdirSync(`/proc/${pid}/fd`)) ?? [];
      const isThere = (link: string): boolean =>
        isWithin(bestEffort(() => readlinkSync(`/proc/${pid}/${link}`)) ?? '', mountPoint);
      const name = bestEffort(() => readFileSync(`/proc/${pid}/comm`, 'utf8').trim());
      return ['cwd', 'exe', ...descriptors.map((fd) => `fd/${fd}`)].some(isThere) ? `${name} (${pid})` : [];
    });
}

/** Says who uses the mount, or unmounts it and returns undefined. The kernel decides, so no program can slip in. */
export function unmountUnlessInUse(mountPoint: string): string | undefined {
  if (!netfsMountAt(mountPoint)) return undefined;
  process.chdir('/');
  const options = { encoding: 'utf8', env: { ...process.env, LC_ALL: 'C' }, timeout: UNMOUNT_MS } as const;
  const { stderr, error } = spawnSync(
    'umount',
    ['--no-canonicalize', '--internal-only', mountPoint],
    options,
  );
  if (!netfsMountAt(mountPoint)) return undefined;
  if (!stderr?.includes('busy'))
    throw new Failure(`cannot unmount ${mountPoint} (${error?.message ?? stderr.trim()}). See netfs status`);
  const programs = programsIn(mountPoint);
  const more = programs.length > NAMED_PROGRAMS ? ' and others' : '';
  return `${mountPoint} is in use${programs.length > 0 ? ` by ${programs.slice(0, NAMED_PROGRAMS).join(', ')}${more}` : ''}`;
}
