// File system calls that Node lacks or rounds, on libuv's pool. Paths are bytes, held one to a character.
import { At } from './at-flags';
import { UTIME_OMIT } from './files';
import { bind, cString } from './libc';

const c = {
  mkfifo: bind('int mkfifo(const void*, uint)'),
  utimensat: bind('int utimensat(int, const void*, const void*, int)'),
  syncfs: bind('int syncfs(int)'),
};

export const makeFifo = (path: string, mode: number): Promise<unknown> =>
  c.mkfifo.inBackground(cString(path), mode);

/** Of a symlink, it sets the link's own. */
export function setMtime(path: string, mtime: { seconds: bigint; nanoseconds: number }): Promise<unknown> {
  const timespecs = Buffer.alloc(32);
  timespecs.writeUInt32LE(UTIME_OMIT, 8);
  timespecs.writeUInt32LE(mtime.nanoseconds, timespecs.writeBigInt64LE(mtime.seconds, 16));
  return c.utimensat.inBackground(At.workingDirectory, cString(path), timespecs, At.noFollow);
}

/** Syncs the whole file system that `fd` is on. */
export const syncFileSystem = (fd: number): Promise<unknown> => c.syncfs.inBackground(fd);
