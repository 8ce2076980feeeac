// A FUSE file system is not told when one of its files is watched, but /proc lists each process's watches.
import { readFileSync, readdirSync, readlinkSync } from 'node:fs';

const NOTIFIERS = new Set(['anon_inode:inotify', 'anon_inode:[fanotify]']);

/** A process may end at any time, or be another user's. */
function unlessRefused<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** FUSE's file handle starts with the upper and the lower half of the inode's number. */
function inodeOfHandle(hex: string): number {
  const handle = Buffer.from(hex, 'hex');
  return handle.readUInt32LE(0) * 2 ** 32 + handle.readUInt32LE(4);
}

export function findWatchedInodes(device: number): number[] {
  const watch = new RegExp(` sdev:${device.toString(16)} .* f_handle:([0-9a-f]{16})`, 'g');
  const inodes = new Set<number>();
  for (const pid of readdirSync('/proc').filter((name) => /^\d+$/.test(name))) {
    for (const fd of unlessRefused(() => readdirSync(`/proc/${pid}/fd`)) ?? []) {
      if (!NOTIFIERS.has(unlessRefused(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? '')) continue;
      const watches = unlessRefused(() => readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'latin1')) ?? '';
      for (const [, handle = ''] of watches.matchAll(watch)) inodes.add(inodeOfHandle(handle));
    }
  }
  return [...inodes];
}
