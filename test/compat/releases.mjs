// Every released commit, built from the repository's history.
import { join } from 'node:path';
import { checkout, run, shell, tempDir } from '../support/index.mjs';

/** Add each release here, and never remove one. */
export const RELEASES = ['132bed3'];

export async function buildRelease(scope, commit) {
  const known = await run('git', ['-C', checkout, 'cat-file', '-e', `${commit}^{commit}`], { check: false });
  if (known.status !== 0) throw new Error(`commit ${commit} is not in this clone: run git fetch --unshallow`);
  const dir = tempDir(scope);
  const env = { CHECKOUT: checkout, COMMIT: commit, MAKEFLAGS: '' };
  await shell('git -C "$CHECKOUT" archive "$COMMIT" | tar -x; make', { cwd: dir, env, timeoutMs: 900_000 });
  return commandsIn(dir);
}

export const commandsIn = (dir) => ({
  dir,
  server: join(dir, 'netfs_server'),
  client: join(dir, 'netfs_client'),
  tool: join(dir, 'netfs'),
});
