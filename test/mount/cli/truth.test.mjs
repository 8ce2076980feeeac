// The tools say what is so. test/system/install has the cases that need systemd.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  eventually,
  mountClient,
  needsRoot,
  run,
  shell,
  startServer,
  statusOf,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';

function check(t, settings, ...flags) {
  const file = join(tempDir(t), 'client.toml');
  writeFileSync(file, `server = "pi"\n${settings}`);
  return run(toolCommand, ['check', file, ...flags], { check: false });
}

test('check fails a missing mount point and an unknown user', async (t) => {
  for (const [settings, message] of [
    ['mountPoint = "/no/such dir"', /does not exist. Run: mkdir -p '\/no\/such dir'/],
    ['mountPoint = "/etc/passwd"', /is not a directory/],
    [`mountPoint = "${tempDir(t)}"\nuser = "no-such-user"`, /there is no user 'no-such-user'/],
  ]) {
    const { status, stderr } = await check(t, settings);
    assert.match(stderr, message);
    assert.equal(status, 2);
  }
});

test('~ in a file that root runs is the home of its user', needsRoot, async (t) => {
  const home = (await shell('getent passwd daemon | cut -d: -f6')).trim();
  const { stderr } = await check(t, 'mountPoint = "~/pi"\nuser = "daemon"');
  assert.ok(stderr.includes(`mountPoint ${home}/pi does not exist`), stderr);
});

test('a mount point that holds files is not covered without a word', async (t) => {
  const path = tempDir(t);
  writeFileSync(join(path, 'mine'), '');
  assert.match((await check(t, `mountPoint = "${path}"`)).stderr, /warning: the mount will hide the files/);
  const mount = await mountClient(t, await startServer(t), { path });
  assert.match(mount.process.output, /warn.*holds files of its own/);
  await eventually(async () => assert.equal((await statusOf(mount)).hidesFiles, true));
});

test('status shows what a reload has left for a restart, until the edit is undone', async (t) => {
  const server = await startServer(t, { config: {} });
  server.reload({ user: 'daemon', logLevel: 'debug' });
  await eventually(async () => assert.deepEqual((await statusOf(server)).needsRestart, ['user']));
  assert.match((await run(toolCommand, ['status'])).stdout, /pending +a restart, to apply: user/);
  server.reload({});
  await eventually(async () => assert.deepEqual((await statusOf(server)).needsRestart, []));
});
