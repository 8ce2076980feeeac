import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  clientCommand,
  mountAt,
  needsRoot,
  pollUntil,
  serverCommand,
  start,
  tempDir,
} from '../../support/index.mjs';
import { startTwoMachines } from '../../support/namespaces.mjs';

test('the bare commands work between two hosts, on the default port', needsRoot, async (t) => {
  const { server: pi, client: workstation } = await startTwoMachines(t);
  const [root, path] = [tempDir(t), tempDir(t)];
  writeFileSync(join(root, 'test_file.c'), 'int main;\n', { mode: 0o644 });

  const server = start(t, serverCommand, [root], { prefix: pi.prefix });
  await pollUntil('port 5555', () => pi.shell('ss -Hltn sport = 5555'));
  const client = start(t, clientCommand, [`--server=${pi.address}`, '-f', path], {
    prefix: workstation.prefix,
  });
  await pollUntil('the mount', () => mountAt(path, workstation.pid));

  assert.equal(mountAt(path, workstation.pid).source, `${pi.address}:5555`);
  assert.match(
    await workstation.shell('ls -l; cat test_file.c', { cwd: path }),
    /-r--r--r-- .* test_file\.c\nint main;\n$/,
  );
  await workstation.shell(`fusermount3 -u ${path}`);
  assert.equal((await client.waitForExit()).status, 0);
  assert.equal((await server.stop()).status, 0);
});
