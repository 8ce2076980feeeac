// Which of the processes that hide their descriptors could be watching the mount.
import { readFileSync, readdirSync } from 'node:fs';
import type { HiddenProcess } from '../replaying';

/** A process that hides even from root is a container's manager or the like, which is always running. */
const isOutsider = process.geteuid?.() === 0;
/** Represents all the processes that a /proc with `hidepid` omits or denies access to. */
const UNLISTED: HiddenProcess = { pid: 0, name: 'what /proc hides', threads: [], isOutsider };

export const isRefusal = (error: unknown): boolean =>
  ['EACCES', 'EPERM'].includes((error as NodeJS.ErrnoException).code ?? '');

function isOpenToAll(device: number): boolean {
  const line = new RegExp(`^\\d+ \\d+ 0:${device} .* - .*,allow_other\\b`, 'm');
  return line.test(readFileSync('/proc/self/mountinfo', 'latin1'));
}

/** Undefined if the process is gone or cannot use the mount: FUSE requires all three uids to be `soleUser`. */
function describe(pid: number, soleUser: number | undefined): HiddenProcess | undefined {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'latin1');
    const field = (name: string): string | undefined => new RegExp(`^${name}:\\t(.*)`, 'm').exec(status)?.[1];
    // Skip zombies and kernel threads, which have no memory of their own.
    if (field('VmSize') === undefined && field('Threads') === '1') return undefined;
    const uids = field('Uid')?.split('\t').slice(0, 3) ?? [];
    if (soleUser !== undefined && uids.some((uid) => Number(uid) !== soleUser)) return undefined;
    // A program chooses its own name, so sanitize it before it reaches a terminal.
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
