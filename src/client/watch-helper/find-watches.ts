// A FUSE file system is not told when one of its files is watched, but /proc lists each process's watches.
import { readFileSync, readdirSync, readlinkSync } from 'node:fs';
import type { Search } from '../replaying';
import { hiddenProcesses, isRefusal } from './hidden-processes';

const NOTIFIERS = new Set(['anon_inode:inotify', 'anon_inode:[fanotify]']);

/** A process may end at any time, or close a descriptor. */
function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (isRefusal(error)) throw error;
    return undefined;
  }
}

/** FUSE's file handle starts with the upper and the lower half of the inode's number. */
function inodeOfHandle(hex: string): number {
  const handle = Buffer.from(hex, 'hex');
  return handle.readUInt32LE(0) * 2 ** 32 + handle.readUInt32LE(4);
}

/** The fdinfo of each of the process's inotify and fanotify descriptors. Undefined if /proc denies access. */
function notifiersOf(pid: number): string[] | undefined {
  try {
    return (unlessGone(() => readdirSync(`/proc/${pid}/fd`)) ?? [])
      .filter((fd) => NOTIFIERS.has(unlessGone(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? ''))
      .map((fd) => unlessGone(() => readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'latin1')) ?? '');
  } catch {
    return undefined;
  }
}

export function findWatches(device: number): Omit<Search, 'processorMs'> {
  const watch = new RegExp(` sdev:${device.toString(16)} .* f_handle:([0-9a-f]{16})`, 'g');
  const inodes = new Set<number>();
  const pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
  const refused: number[] = [];
  for (const pid of pids) {
    const notifiers = notifiersOf(pid);
    if (!notifiers) refused.push(pid);
    for (const watches of notifiers ?? [])
      for (const [, handle = ''] of watches.matchAll(watch)) inodes.add(inodeOfHandle(handle));
  }
  return { inodes: [...inodes], hidden: hiddenProcesses(device, pids, refused) };
}
