// Confinement. Every path is resolved beneath the root's descriptor, following no symlink, and all
// later work uses the descriptor that came of it, so nothing can be swapped between check and use.
import { O_PATH, close, openAt, openBeneath } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { isValidName } from '../../protocol/structs';

/** With names of 255 bytes, this many still fit in PATH_MAX. */
const NAMES_PER_CALL = 15;

export function checkedName(name: string): string {
  if (!isValidName(name)) throw new FsError('EINVAL');
  if (name.length > LIMITS.nameBytes) throw new FsError('ENAMETOOLONG');
  return name;
}

export const childPath = (dir: string, name: string): string => (dir === '' ? name : `${dir}/${name}`);

export class Root {
  private readonly hasOpenat2: boolean;

  constructor(readonly fd: number) {
    try {
      close(openBeneath(fd, '.'));
      this.hasOpenat2 = true;
    } catch (error) {
      if (!hasCode(error, 'ENOSYS', 'EPERM')) throw error;
      this.hasOpenat2 = false;
    }
  }

  /** An O_PATH descriptor, which cannot block or reach a device. The empty path gives `fd` itself. */
  open(path: string): number {
    if (path === '') return this.fd;
    if (path.length > LIMITS.pathBytes) throw new FsError('ENAMETOOLONG');
    const names = path.split('/').map(checkedName);
    const step = this.hasOpenat2 ? NAMES_PER_CALL : 1;
    let current = this.fd;
    for (let at = 0; at < names.length; at += step) {
      const dir = current;
      const part = names.slice(at, at + step).join('/');
      try {
        current = this.hasOpenat2 ? openBeneath(dir, part) : openAt(dir, part, O_PATH);
      } finally {
        this.release(dir);
      }
    }
    return current;
  }

  release(fd: number): void {
    if (fd !== this.fd) close(fd);
  }
}
