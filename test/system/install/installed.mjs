import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, serveAndMount, shell, tempDir } from '../../support/index.mjs';

/** The client mounts only with the patched addon. `env` can put another Node on the PATH. */
export async function assertCommandsMount(t, prefix, env = {}) {
  const command = (name) => join(prefix, 'bin', name);
  const keyFile = join(tempDir(t), 'key');
  await run(command('netfs'), ['keygen', keyFile], { env });
  const client = { command: command('netfs_client'), env };
  const { server, mount } = await serveAndMount(t, {
    command: command('netfs_server'),
    env,
    keyFile,
    client,
  });
  writeFileSync(join(server.root, 'hello'), 'installed');
  assert.equal(await shell('cat hello', { cwd: mount.path }), 'installed');
}
