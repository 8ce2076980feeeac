import { spawnSync } from 'node:child_process';
import { chmodSync, mkdtempSync, realpathSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { defer, onEarlyExit } from './cleanup.mjs';
import { forceUnmountBeneath } from './mount-table.mjs';
import { run } from './process.mjs';

/** A new directory that other users may enter. At the scope's end it is unmounted and removed. */
export function tempDir(scope, { parent = tmpdir() } = {}) {
  const path = realpathSync(mkdtempSync(join(parent, 'netfs-test-')));
  chmodSync(path, 0o755);
  const removal = ['-rf', '--one-file-system', path];
  const cancel = onEarlyExit(() => {
    forceUnmountBeneath(path);
    spawnSync('rm', removal, { timeout: 30_000 });
  });
  defer(scope, async () => {
    forceUnmountBeneath(path);
    // Only root can empty a directory that a test has made read-only.
    if (process.getuid() !== 0) await run('chmod', ['-R', 'u+rwX', path], { check: false });
    await run('rm', removal, { timeoutMs: 120_000 });
    cancel();
  });
  return path;
}
