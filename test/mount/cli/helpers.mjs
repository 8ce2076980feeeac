import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pollUntil, run, start, tempDir, toolCommand } from '../../support/index.mjs';

export function writeTempFile(scope, name, content, mode = 0o644) {
  const file = join(tempDir(scope), name);
  writeFileSync(file, content, { mode });
  return file;
}

export const tool = (args, options) => run(toolCommand, args, { check: false, ...options });

/** One line on standard error and nothing else, so no stack trace. */
export function assertFailure({ status, stdout, stderr }, expectedStatus, pattern) {
  assert.match(stderr, /^[^\n]+\n$/);
  assert.match(stderr, pattern);
  assert.equal(stdout, '');
  assert.equal(status, expectedStatus);
}

/**
 * Namespaces with only loopback, no NetFS mounts and no /etc/netfs, so that commands which look
 * around see only what the test made. Gives the `prefix` that runs a command there. Needs root.
 */
export async function isolate(scope) {
  // The copies of other tests' mounts would keep their clients alive after an unmount.
  const script = `umount --all --types=fuse.netfs --lazy --no-canonicalize --internal-only
    if [ -d /etc/netfs ]; then mount -t tmpfs none /etc/netfs; fi
    ip link set lo up && echo ready && exec sleep 600`;
  const holder = start(scope, 'unshare', ['--net', '--mount', '--propagation=private', 'sh', '-c', script]);
  await pollUntil('the namespaces', () => holder.stdout.includes('ready'));
  const prefix = ['nsenter', `--target=${holder.pid}`, '--net', '--mount'];
  return { prefix, env: { XDG_CONFIG_HOME: tempDir(scope) } };
}
