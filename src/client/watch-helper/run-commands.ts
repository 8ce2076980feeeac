// Makes the calls that the responder commands. They would be real on any other file system, so each goes through the
// descriptor that the command was read from, follows no symlink and crosses onto no other mount.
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
import { COMMAND_XATTR, type Command, WRITE_OPEN_XATTR } from '../replaying';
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

/** Only for regular files: the kernel opens a FIFO without FUSE, and its reader would take the close for EOF. */
function openAndClose(fd: number): void {
  if (!fstatSync(fd).isFile()) return;
  getXattr(pathOf(fd), WRITE_OPEN_XATTR);
  close(reopen(fd, constants.O_WRONLY));
}

function replay(root: number, dir: number, command: Command): void {
  const { name } = command;
  switch (command.call) {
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
      return make(dir, name, command.type);
    case 'unlink':
    case 'rmdir':
      return removeAt(dir, name, command.call === 'rmdir');
    case 'rename':
      return withFile(root, command.newDir, (newDir) => renameAt(dir, name, newDir, command.newName, 0));
  }
}

function nextCommand(root: number, password: string): Command | undefined {
  const value = getXattr(pathOf(root), COMMAND_XATTR).toString();
  if (!value.startsWith(password)) throw new Error(LOST);
  return (JSON.parse(value.slice(password.length)) as Command | null) ?? undefined;
}

export function runCommands({ mountPoint, password }: Setting): void {
  let root;
  try {
    root = openAt(At.workingDirectory, toBytes(mountPoint), O_PATH);
    for (let command; (command = nextCommand(root, password));) tryCommand(root, command);
  } catch (error) {
    throw error instanceof SystemError ? new Error(LOST) : error;
  } finally {
    if (root !== undefined) close(root);
  }
}

/** Ignores a failed call, since the responder knows whether the call reached it. */
function tryCommand(root: number, command: Command): void {
  try {
    withFile(root, command.dir, (dir) => replay(root, dir, command));
  } catch (error) {
    if (hasCode(error, 'ENOSYS')) throw new Error('they need Linux 5.6 or later', { cause: error });
  }
}
