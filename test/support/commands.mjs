import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from './process.mjs';
import { tempDir } from './temp-dir.mjs';

export const checkout = resolve(fileURLToPath(import.meta.url), '../../..');
export const serverCommand = join(checkout, 'netfs_server');
export const clientCommand = join(checkout, 'netfs_client');
export const toolCommand = join(checkout, 'netfs');

/** Makes a key with `netfs keygen` and gives its path. */
export async function makeKey(scope) {
  const keyFile = join(tempDir(scope), 'key');
  await run(toolCommand, ['keygen', keyFile]);
  return keyFile;
}

/** What `netfs status --json` says of a test's server or mount. */
export async function statusOf({ pid }, options) {
  const { servers, mounts } = JSON.parse((await run(toolCommand, ['status', '--json'], options)).stdout);
  return [...servers, ...mounts].find((report) => report.pid === pid);
}
