// What must be in place before a mount can work.
import { accessSync, constants, existsSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { loadAddon } from './addon';

export function isAccessible(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

const permitsAllowOther = (): boolean =>
  isAccessible('/etc/fuse.conf', constants.R_OK) &&
  /^\s*user_allow_other\b/m.test(readFileSync('/etc/fuse.conf', 'utf8'));

/** One line with the cause and the cure, or undefined if FUSE is ready. */
export function fuseProblem(allowOther: boolean): string | undefined {
  if (!existsSync('/dev/fuse'))
    return "FUSE is missing (no /dev/fuse): run 'sudo modprobe fuse', or pass the device into this container";
  if (!isAccessible('/dev/fuse', constants.R_OK | constants.W_OK)) {
    return "this user may not use FUSE: run 'sudo chmod 666 /dev/fuse', its usual mode";
  }
  const path = (process.env.PATH ?? '/usr/bin:/bin').split(delimiter);
  if (!path.some((dir) => isAccessible(join(dir, 'fusermount3'), constants.X_OK))) {
    return 'FUSE is missing (no fusermount3 on the PATH): install the fuse3 package';
  }
  if (allowOther && process.getuid?.() !== 0 && !permitsAllowOther()) {
    return "allowOther needs root, or the line 'user_allow_other' in /etc/fuse.conf: add it";
  }
  try {
    loadAddon();
    return undefined;
  } catch (error) {
    return (error as Error).message;
  }
}
