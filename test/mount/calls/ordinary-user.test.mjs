import assert from 'node:assert/strict';
import { chownSync, mkdirSync, statSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  account,
  mountAt,
  mountClient,
  needsRoot,
  pollUntil,
  shell,
  start,
  startServer,
  tempDir,
} from '../../support/index.mjs';
import { desktopOf } from '../../support/desktop.mjs';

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
