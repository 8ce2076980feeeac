// The process that the caller waits for. It reads the settings while its child loads the client,
// because each takes about a third of the time to mount.
import { fork } from 'node:child_process';
import { join } from 'node:path';
import type { MountPlan } from '../arguments/mount-plan';
import { orderForShutdown } from './shutdown-order';

const CHILD = join(__dirname, '..', 'bin', 'background-client.js');

/** Starts a client, shows what it prints until it has mounted, and gives the status to exit with. */
export function mountInBackground(plan: () => MountPlan): Promise<number> {
  // With this set, Node parses every certificate as it starts, and NetFS uses none.
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };
  // Not detached: autofs blocks anyone outside the process group that was asked to mount.
  // Pipes of its own, so that a caller who reads ours is not kept waiting for the unmount.
  // The arguments are only for ps and pgrep.
  const child = fork(CHILD, process.argv.slice(2), { env, stdio: ['ignore', 'pipe', 'pipe', 'ipc'] });
  child.stdout?.on('data', (bytes: Buffer) => process.stdout.write(bytes));
  child.stderr?.on('data', (bytes: Buffer) => process.stderr.write(bytes));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const)
    process.on(signal, () => child.kill('SIGTERM'));

  return new Promise((resolve, reject) => {
    // If this throws, the child ends as its channel closes.
    const planned = plan();
    child.on('message', () => {
      if (child.pid !== undefined) orderForShutdown(child.pid, planned.settings.mountPoint);
      // One more turn of the event loop shows what the child printed just before.
      setImmediate(resolve, 0);
    });
    child.on('error', reject).on('close', (status, signal) => {
      if (signal) process.stderr.write(`netfs_client: ended by ${signal} before the mount was ready\n`);
      resolve(child.killed ? 1 : (status ?? 1));
    });
    child.send(planned, () => {});
  });
}
