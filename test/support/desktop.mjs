import assert from 'node:assert/strict';
import { join } from 'node:path';
import { checkout } from './commands.mjs';
import { pollUntil } from './poll.mjs';
import { start } from './process.mjs';
import { tempDir } from './temp-dir.mjs';

// Gives the user what a desktop has: an open /dev/fuse, and a readable Node and NetFS.
// Inherited NetFS mounts are let go, or their clients would outlive their unmounting.
const PREPARE_NAMESPACE = `
  umount --all --types fuse.netfs --lazy --no-canonicalize --internal-only || true
  mount -t tmpfs -o mode=755 stage "$STAGE"
  cd "$STAGE"
  mknod -m 666 fuse c 10 229
  mount --bind fuse /dev/fuse
  mkdir -m 755 netfs bin
  touch bin/node
  mount --bind "$NODE" bin/node
  mount --bind "$CHECKOUT" netfs
  echo ready
  read -r`;

/** A private mount namespace for `user`. Gives the options that run a process in it. */
export async function desktopOf(t, user) {
  const stage = tempDir(t);
  const env = { STAGE: stage, NODE: process.execPath, CHECKOUT: checkout };
  const holder = start(t, 'unshare', ['--mount', '--propagation=private', 'bash', '-ec', PREPARE_NAMESPACE], {
    env,
  });
  await pollUntil('the namespace', () => holder.stdout.includes('ready') || !holder.running);
  assert.ok(holder.running, holder.output);
  return {
    pid: holder.pid,
    commands: join(stage, 'netfs'),
    asUser: {
      prefix: ['nsenter', `--target=${holder.pid}`, '--mount'],
      uid: user.uid,
      gid: user.gid,
      env: { PATH: `${stage}/bin:/usr/bin:/bin`, HOME: stage },
    },
  };
}
