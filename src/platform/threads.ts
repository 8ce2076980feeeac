// What /proc says about another program's thread. All reads are made in the background: some of
// these files take locks that the thread holds while it waits for this very process.
import { readFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { dirname, join } from 'node:path';
import { fromBytes } from './libc';
import { parseMountTable } from './mount-table';

const EXIT_STATUS_FIELD = 52;
const SIGNAL_IN_EXIT_STATUS = 0x7f;
const CAP_FSETID = 1n << 4n;

const maskOf = (...names: NodeJS.Signals[]): bigint =>
  names.reduce((mask, name) => mask | (1n << BigInt(constants.signals[name] - 1)), 0n);

const KILL = maskOf('SIGKILL');
const HARMLESS_BY_DEFAULT =
  maskOf('SIGCHLD', 'SIGCONT', 'SIGURG', 'SIGWINCH') | maskOf('SIGSTOP', 'SIGTSTP', 'SIGTTIN', 'SIGTTOU');

/** Empty if the file is not there, as when the thread has gone. */
const textOf = (path: string): Promise<string> => readFile(path, 'latin1').catch(() => '');

async function statusOf(threadId: number): Promise<Map<string, string>> {
  const lines = (await textOf(`/proc/${threadId}/status`)).matchAll(/^(\w+):\s(.*)$/gm);
  return new Map([...lines].map(([, name = '', value = '']) => [name, value.trim()]));
}

const bitsOf = (status: Map<string, string>, name: string): bigint => BigInt(`0x${status.get(name) ?? 0}`);

async function wasEndedBySignal(threadId: number): Promise<boolean> {
  const stat = await textOf(`/proc/${threadId}/stat`);
  // Numbered as in proc(5), where the state after the command's name is field 3.
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return (Number(fields[EXIT_STATUS_FIELD - 3]) & SIGNAL_IN_EXIT_STATUS) !== 0;
}

/** `dying`: a signal will end the thread as soon as it runs, or is ending it. */
export async function fateOf(threadId: number): Promise<'living' | 'dying' | 'dumping core'> {
  const status = await statusOf(threadId);
  if (status.size === 0) return 'living';
  if (status.get('CoreDumping') === '1') return 'dumping core';
  const pending = bitsOf(status, 'SigPnd') | bitsOf(status, 'ShdPnd');
  const survivable =
    bitsOf(status, 'SigBlk') | bitsOf(status, 'SigIgn') | bitsOf(status, 'SigCgt') | HARMLESS_BY_DEFAULT;
  // A debugger may take any signal away but SIGKILL.
  const fatal = status.get('TracerPid') === '0' ? ~survivable : KILL;
  if (pending & fatal) return 'dying';
  // Only a thread that has given up its memory is exiting. An exec would hold `stat` locked.
  return !status.has('VmSize') && (await wasEndedBySignal(threadId)) ? 'dying' : 'living';
}

/** Whether a write by the thread leaves the setgid bit on a file of this group. */
export async function mayKeepSetgid(threadId: number, gid: number): Promise<boolean> {
  const status = await statusOf(threadId);
  const groups = status.get('Groups')?.split(' ') ?? [];
  return groups.includes(String(gid)) || (bitsOf(status, 'CapEff') & CAP_FSETID) !== 0n;
}

async function isAnyFrozen(mountPoint: string, group: string, file: string): Promise<boolean> {
  for (let above = group; above.startsWith('/') && above !== '/'; above = dirname(above)) {
    if (/^(1|FREEZING|FROZEN)\n/.test(await textOf(fromBytes(join(mountPoint, above, file))))) return true;
  }
  return false;
}

/** Whether the thread's control group, or one above it, has been told to freeze. */
export async function isBeingFrozen(threadId: number): Promise<boolean> {
  const memberships = await textOf(`/proc/${threadId}/cgroup`);
  const unified = /^0::(.*)$/m.exec(memberships)?.[1] ?? '';
  const legacy = /^\d+:freezer:(.*)$/m.exec(memberships)?.[1] ?? '';
  for (const { type, options, mountPoint } of parseMountTable(await textOf('/proc/self/mountinfo'))) {
    if (type === 'cgroup2' && (await isAnyFrozen(mountPoint, unified, 'cgroup.freeze'))) return true;
    const isFreezer = type === 'cgroup' && options.includes('freezer');
    if (isFreezer && (await isAnyFrozen(mountPoint, legacy, 'freezer.state'))) return true;
  }
  return false;
}
