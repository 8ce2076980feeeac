// Short sequences of the calls that syscalls.mjs offers.
import { statSync } from 'node:fs';

/** Of a file on the server's disk, or 0. The bytes on the link do not show how far a copy has got. */
export const sizeOnDisk = (path) => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

export const exists = (sys, path) =>
  sys.lstat(path).then(
    () => true,
    (error) => (error.code === 'ENOENT' ? false : Promise.reject(error)),
  );

export async function appendFile(sys, path, text) {
  const fd = await sys.open(path, 'O_WRONLY|O_APPEND');
  await sys.write(fd, text).finally(() => sys.close(fd));
}

/** Both kinds of exclusive lock on a whole file. Each fails with EAGAIN and does not wait. */
export const TRY_LOCK = {
  flock: (sys, fd) => sys.flock(fd, 'LOCK_EX|LOCK_NB'),
  fcntl: (sys, fd) => sys.lock(fd, 'F_SETLK', 'F_WRLCK'),
};
