// The kernel's control files for FUSE connections.
import { constants, openSync } from 'node:fs';
import { close, openAt } from './files';
import { bind, cString } from './libc';

const [SYS_FSOPEN, SYS_FSCONFIG, SYS_FSMOUNT] = [430, 431, 432];
const CLOEXEC = 1;
const FSCONFIG_CMD_CREATE = 6;

const fsopen = bind('long syscall(long, const void*, long)');
const syscall = bind('long syscall(long, long, long, long, long, long)');

/** Root needs no mounted fusectl: it can have one that is attached nowhere. */
function openThroughOwnMount(path: string): number {
  const context = fsopen(SYS_FSOPEN, cString('fusectl'), CLOEXEC);
  let root;
  try {
    syscall(SYS_FSCONFIG, context, FSCONFIG_CMD_CREATE, 0, 0, 0);
    root = syscall(SYS_FSMOUNT, context, CLOEXEC, 0, 0, 0);
    return openAt(root, path, constants.O_WRONLY);
  } finally {
    close(context);
    if (root !== undefined) close(root);
  }
}

/** Writing to this descriptor fails every call on the connection, and ends it. */
export function openAbortFile(connection: number): number {
  try {
    return openSync(`/sys/fs/fuse/connections/${connection}/abort`, constants.O_WRONLY);
  } catch {
    return openThroughOwnMount(`${connection}/abort`);
  }
}
