// Sets a file's owner, mode and times.
import { chmodSync } from 'node:fs';
import { KEEP_ID, UTIME_NOW, UTIME_OMIT, changeOwner, pathOf, setTimes } from '../../platform/files';
import { type ChangeOf, KEEP_TIME, type NewTime } from '../../protocol/changes';
import type { Time } from '../../protocol/codec';

const timespec = ({ set, time }: NewTime): Time =>
  set === 'given' ? time : { seconds: 0n, nanoseconds: set === 'now' ? UTIME_NOW : UTIME_OMIT };

/** The order matters: chown clears setuid, and truncating moves the mtime. */
export function changeStatus(fd: number, wanted: ChangeOf<'setattr'>, truncate: () => void): void {
  const { mode, uid, gid, atime, mtime } = wanted;
  if (uid !== undefined || gid !== undefined) changeOwner(fd, uid ?? KEEP_ID, gid ?? KEEP_ID);
  truncate();
  if (mode !== undefined) chmodSync(pathOf(fd), mode & 0o7777);
  if (atime.set !== 'keep' || mtime.set !== 'keep') setTimes(fd, [timespec(atime), timespec(mtime)]);
}

/** Gives a file the time that the client has shown for it. */
export function stamp(fd: number, time: Time | undefined, isNew = false): void {
  try {
    if (time) setTimes(fd, [isNew ? time : timespec(KEEP_TIME), time]);
  } catch {
    // The change still counts as done, and its outcome reports the file's real time.
  }
}
