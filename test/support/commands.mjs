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
