// A client that is killed while a notification waits for a directory's lock cannot finish dying: the
// lock's holder waits for a reply, and the waiting thread keeps the device open. So a small process
// aborts the connection as soon as the client's main thread ends.
import { spawn } from 'node:child_process';
import { closeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { openAbortFile } from '../../platform/fuse-control';
import type { Log } from '../../platform/log';
import { netfsMountAt } from './mount-point';

const ABORT_ON_SIGNAL = 'trap "echo 1" USR1; read -r _';

export function startGuardian(mountPoint: string, log: Log): void {
  const unavailable = (error: Error): void => log.debug(`no guardian for the mount: ${error.message}`);
  try {
    const mount = netfsMountAt(mountPoint);
    if (!mount) return;
    // Opened now, so that it cannot abort a later mount that gets the same device number.
    const abort = openAbortFile(mount.minor);
    const command = ['--pdeathsig', 'USR1', 'sh', '-c', ABORT_ON_SIGNAL];
    // spawn waits for the search of the PATH, and the user's may lead into the mount.
    const env = { PATH: '/usr/bin:/bin' };
    const guardian = spawn('setpriv', command, { stdio: ['pipe', abort, 'ignore'], detached: true, env });
    closeSync(abort);
    guardian.on('error', unavailable).unref();
    (guardian.stdin as Socket | null)?.unref();
  } catch (error) {
    unavailable(error as Error);
  }
}
