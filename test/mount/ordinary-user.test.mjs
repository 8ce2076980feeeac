import assert from 'node:assert/strict';
import { chownSync, mkdirSync, statSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  account,
  checkout,
  mountAt,
  mountClient,
  needsRoot,
  pollUntil,
  shell,
  start,
  startServer,
  tempDir,
} from '../support/index.mjs';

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
async function desktopOf(t, user) {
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

test('an ordinary user serves, mounts, writes, watches and unmounts', needsRoot, async (t) => {
  const user = account('nobody');
  const home = tempDir(t);
  const [root, path] = ['export', 'mount'].map((name) => join(home, name));
  for (const directory of [root, path]) {
    mkdirSync(directory);
    chownSync(directory, user.uid, user.gid);
  }
  const { pid, commands, asUser } = await desktopOf(t, user);
  const server = await startServer(t, {
    root,
    readWrite: true,
    command: join(commands, 'netfs_server'),
    ...asUser,
  });
  const mountAsUser = () =>
    mountClient(t, server, { path, command: join(commands, 'netfs_client'), ...asUser });

  const mount = await mountAsUser();
  const { options } = mountAt(path, pid);
  for (const option of ['nosuid', 'nodev', `user_id=${user.uid}`])
    assert.ok(options.includes(option), option);
  const output = await shell('echo data > file; cat file; stat -c %u:%g file', { cwd: path, ...asUser });
  assert.equal(output, `data\n${user.uid}:${user.gid}\n`);
  assert.equal(statSync(join(root, 'file')).uid, user.uid);
  const watcher = start(t, 'inotifywait', ['-e', 'delete', path], asUser);
  await pollUntil('the watch', () => watcher.stderr.includes('established'));
  unlinkSync(join(root, 'file'));
  await pollUntil('the event', () => watcher.stdout.includes('DELETE file'));
  assert.equal((await mount.unmount()).status, 0);

  assert.equal((await (await mountAsUser()).process.stop('SIGINT')).status, 0);
  assert.equal(mountAt(path, pid), undefined);
});
