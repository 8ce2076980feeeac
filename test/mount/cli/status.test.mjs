import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  eventually,
  makeKey,
  needsRoot,
  run,
  serveAndMount,
  startServer,
  tempDir,
} from '../../support/index.mjs';
import { isolate, tool } from './helpers.mjs';

const statusIn = async (world) => JSON.parse((await tool(['status', '--json'], world)).stdout);

test('status shows an export, its client, the mount and its traffic', needsRoot, async (t) => {
  const world = await isolate(t);
  assert.deepEqual(await statusIn(world), {
    servers: [],
    mounts: [],
    deadMounts: [],
    silentPids: [],
    troubledUnits: [],
  });
  const keyFile = await makeKey(t);
  const { server, mount } = await serveAndMount(t, { ...world, keyFile, readWrite: true, client: world });
  writeFileSync(join(server.root, 'data'), randomBytes(2 ** 20));
  await run('cksum', [join(mount.path, 'data')], world);

  const { servers, mounts } = await statusIn(world);
  assert.deepEqual(
    servers.map(({ pid, root, port, readWrite, encrypted }) => [pid, root, port, readWrite, encrypted]),
    [[server.pid, server.root, server.port, true, true]],
  );
  assert.ok(servers[0].clients[0].bytesOut >= 2 ** 20);
  assert.deepEqual(
    mounts.map(({ pid, mountPoint, link }) => [pid, mountPoint, link]),
    [[mount.pid, mount.path, 'connected']],
  );
  assert.ok(mounts[0].bytesIn >= 2 ** 20 && mounts[0].roundTripMs > 0);

  const { stdout } = await tool(['status'], world);
  assert.match(stdout, /^Export .*\n {2}mode +read-write, encrypted, as user root\n/);
  assert.match(stdout, /client +127\.0\.0\.1, connected, \d+ requests/);
  assert.match(stdout, /link +connected, round trip [\d.]+ ms/);
  assert.match(stdout, /cache .* of 128 MiB; metadata \d+% hits \(\d+ of \d+\); data \d+% hits/);
});

test('status shows a lost link, a stopped process and a dead mount', needsRoot, async (t) => {
  const world = await isolate(t);
  const { server, mount } = await serveAndMount(t, { ...world, client: world });
  await eventually(async () => assert.equal((await statusIn(world)).servers.length, 1));
  server.process.signal('SIGSTOP');
  assert.deepEqual((await statusIn(world)).silentPids, [server.pid]);

  await server.kill();
  await eventually(async () => assert.equal((await statusIn(world)).mounts[0].link, 'reconnecting'));

  await mount.process.kill();
  assert.deepEqual((await statusIn(world)).deadMounts, [mount.path]);
  assert.match((await tool(['status'], world)).stdout, /is dead\. .*fusermount3 -u /);
});

test('names stay text in status and in the log', needsRoot, async (t) => {
  const world = await isolate(t);
  const root = join(tempDir(t), 'a\nb\x1b[2J\u009b');
  await run('mkdir', [root]);
  const server = await startServer(t, { ...world, root });
  await eventually(async () => assert.equal((await statusIn(world)).servers[0].root, root));
  for (const text of [(await tool(['status'], world)).stdout, server.output]) {
    assert.ok(text.includes('a\\nb\\u001b[2J\\u009b'), text);
  }
});
