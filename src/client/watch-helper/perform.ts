// Makes the calls that the stage cues. They would be real on any other file system, so each goes through the
// very descriptor that gave the cue, follows no symlink and crosses onto no other mount.
import { constants, fstatSync } from 'node:fs';
import { At } from '../../platform/at-flags';
import {
  O_PATH,
  UTIME_NOW,
  UTIME_OMIT,
  close,
  mkdirAt,
  mknodAt,
  openAt,
  openOnSameMount,
  pathOf,
  removeAt,
  renameAt,
  reopen,
  setTimes,
  symlinkAt,
} from '../../platform/files';
import { SystemError, hasCode, toBytes } from '../../platform/libc';
import { getXattr } from '../../platform/xattrs';
import { FileType } from '../../protocol/structs';
import { CUE_XATTR, type Cue, WRITE_OPEN_XATTR } from '../acting';
import type { Setting } from './orders';

const NOW = { seconds: 0n, nanoseconds: UTIME_NOW };
const UNCHANGED = { seconds: 0n, nanoseconds: UTIME_OMIT };
const LOST = 'the mount is no longer at its mount point: mount it again';

function withFile(dir: number, path: string, use: (fd: number) => void): void {
  const fd = openOnSameMount(dir, path);
  try {
    use(fd);
  } finally {
    close(fd);
  }
}

function make(dir: number, name: string, type: number): void {
  if (type === FileType.directory) mkdirAt(dir, name, 0);
  else if (type === FileType.symlink) symlinkAt('.', dir, name);
  else mknodAt(dir, name, type, 0);
}

/** The kernel would open a FIFO by itself, and a program that reads it would take the close for its end. */
function openAndClose(fd: number): void {
  if (!fstatSync(fd).isFile()) return;
  getXattr(pathOf(fd), WRITE_OPEN_XATTR);
  close(reopen(fd, constants.O_WRONLY));
}

function act(root: number, dir: number, cue: Cue): void {
  const { name } = cue;
  switch (cue.call) {
    case 'look':
      return withFile(dir, name, () => undefined);
    // A new mtime alone raises IN_MODIFY, and both times together IN_ATTRIB.
    case 'modify':
      return withFile(dir, name, (fd) => setTimes(fd, [UNCHANGED, NOW]));
    case 'touch':
      return withFile(dir, name, (fd) => setTimes(fd, [NOW, NOW]));
    case 'close':
      return withFile(dir, name, openAndClose);
    case 'make':
      return make(dir, name, cue.type);
    case 'unlink':
    case 'rmdir':
      return removeAt(dir, name, cue.call === 'rmdir');
    case 'rename':
      return withFile(root, cue.newDir, (newDir) => renameAt(dir, name, newDir, cue.newName, 0));
  }
}

function nextCue(root: number, password: string): Cue | undefined {
  const value = getXattr(pathOf(root), CUE_XATTR).toString();
  if (!value.startsWith(password)) throw new Error(LOST);
  return (JSON.parse(value.slice(password.length)) as Cue | null) ?? undefined;
}

export function followCues({ mountPoint, password }: Setting): void {
  let root;
  try {
    root = openAt(At.workingDirectory, toBytes(mountPoint), O_PATH);
    for (let cue; (cue = nextCue(root, password));) tryCue(root, cue);
  } catch (error) {
    throw error instanceof SystemError ? new Error(LOST) : error;
  } finally {
    if (root !== undefined) close(root);
  }
}

/** The stage sees for itself whether the call reached it. */
function tryCue(root: number, cue: Cue): void {
  try {
    withFile(root, cue.dir, (dir) => act(root, dir, cue));
  } catch (error) {
    if (hasCode(error, 'ENOSYS')) throw new Error('they need Linux 5.6 or later', { cause: error });
  }
}
