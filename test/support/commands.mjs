import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from './process.mjs';
import { tempDir } from './temp-dir.mjs';

export const checkout = resolve(fileURLToPath(import.meta.url), '../../..');
export const serverCommand = join(checkout, 'netfs_server');
export const clientCommand = join(checkout, 'netfs_client');
export const toolCommand = join(checkout, 'netfs');

/** Makes a key as `netfs keygen` does, and gives its path. */
export async function makeKey(scope) {
  const keyFile = join(tempDir(scope), 'key');
  const { writeNewKey } = await import('../../dist/config/key-file.js');
  writeNewKey(keyFile);
  return keyFile;
}

/**
 * What `netfs status --json` says of a test's server or mount. The command is slow to start,
 * so it is run only with `options`, which can reach into another network namespace.
 */
export async function statusOf({ pid }, options) {
  if (!options) return (await import('../../dist/cli/status/reports.js')).reportOf(pid);
  const { servers, mounts } = JSON.parse((await run(toolCommand, ['status', '--json'], options)).stdout);
  return [...servers, ...mounts].find((report) => report.pid === pid);
}
