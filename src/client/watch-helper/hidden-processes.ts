// Which of the processes that hide their descriptors could be watching the mount.
import { readFileSync, readdirSync } from 'node:fs';
import type { HiddenProcess } from '../replaying';

/** What hides even from root is a container's manager or the like, which is always there. */
const isOutsider = process.geteuid?.() === 0;
/** Stands for all that a /proc with `hidepid` leaves out or closes. */
const UNLISTED: HiddenProcess = { pid: 0, name: 'what /proc hides', threads: [], isOutsider };

export const isRefusal = (error: unknown): boolean =>
  ['EACCES', 'EPERM'].includes((error as NodeJS.ErrnoException).code ?? '');

function isOpenToAll(device: number): boolean {
  const line = new RegExp(`^\\d+ \\d+ 0:${device} .* - .*,allow_other\\b`, 'm');
  return line.test(readFileSync('/proc/self/mountinfo', 'latin1'));
}

/** Undefined if it has ended or cannot use the mount. FUSE lets in only those whose three uids are all `soleUser`. */
function describe(pid: number, soleUser: number | undefined): HiddenProcess | undefined {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'latin1');
    const field = (name: string): string | undefined => new RegExp(`^${name}:\\t(.*)`, 'm').exec(status)?.[1];
    // A zombie or a thread of the kernel has no memory.
    if (field('VmSize') === undefined && field('Threads') === '1') return undefined;
    const uids = field('Uid')?.split('\t').slice(0, 3) ?? [];
    if (soleUser !== undefined && uids.some((uid) => Number(uid) !== soleUser)) return undefined;
    // A program chooses its own name, which ends up in a terminal.
    const name = (field('Name') ?? '').replace(/[^ -~]/g, '?');
    return { pid, name, threads: readdirSync(`/proc/${pid}/task`).map(Number), isOutsider };
  } catch (error) {
    return isRefusal(error) ? UNLISTED : undefined;
  }
}

/** `refused` are those of `listed` whose descriptors could not be read. */
export function hiddenProcesses(device: number, listed: number[], refused: number[]): HiddenProcess[] {
  const soleUser = refused.length > 0 && isOpenToAll(device) ? undefined : process.geteuid?.();
  const hidden = refused.flatMap((pid) => (pid === process.ppid ? [] : (describe(pid, soleUser) ?? [])));
  return [...new Set(listed.includes(1) ? hidden : [...hidden, UNLISTED])];
}
