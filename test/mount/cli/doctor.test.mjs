import assert from 'node:assert/strict';
import { test } from 'node:test';
import {
  clientCommand,
  makeKey,
  needsRoot,
  pollUntil,
  run,
  start,
  startServer,
  tempDir,
} from '../../support/index.mjs';
import { assertFailure, isolate, tool, writeTempFile } from './helpers.mjs';

const failures = ({ stdout }) => stdout.match(/^ {2}FAIL .*/gm)?.join('\n') ?? '';

test('doctor passes a sound pair of settings', needsRoot, async (t) => {
  const world = await isolate(t);
  const keyFile = await makeKey(t);
  const { root, port } = await startServer(t, { ...world, keyFile });
  const shared = `port = ${port}\nkeyFile = "${keyFile}"\n`;
  const files = [
    writeTempFile(t, 'server.toml', `${shared}root = "${root}"`),
    writeTempFile(t, 'client.toml', `${shared}server = "127.0.0.1"\nmountPoint = "${tempDir(t)}"`),
  ];
  const result = await tool(['doctor', ...files], world);
  assert.match(result.stdout, /is served by process \d+/);
  assert.match(result.stdout, /answers in [\d.]+ ms: NetFS [\d.]+, protocol 1, read-only, encrypted/);
  assert.match(result.stdout, /No problems found\.\n$/);
  assert.equal(result.status, 0);
});

test('doctor names each fault of a connection, with its cure', needsRoot, async (t) => {
  const world = await isolate(t);
  const { port } = await startServer(t, { ...world, keyFile: await makeKey(t) });
  const local = ['--server=127.0.0.1', `--port=${port}`];
  const cases = [
    [local, /server .*requires a key: copy/],
    [[...local, `--key-file=${await makeKey(t)}`], /server .*refused the key.*copy/],
    [[...local, '--key-file=/nowhere'], /key .*does not exist.*netfs keygen/],
    [['--server=127.0.0.1', '--port=1'], /server .*connection refused.*start netfs_server/],
    [['--server=nowhere.invalid'], /name .*cannot find host nowhere\.invalid\. Check the name/],
  ];
  for (const [flags, pattern] of cases) {
    const result = await tool(['doctor', ...flags], world);
    assert.match(failures(result), pattern);
    assert.match(result.stdout, /\n1 problem found\.\n$/);
    assert.equal(result.status, 1);
  }
});

test("doctor names each fault of a server's settings", needsRoot, async (t) => {
  const world = await isolate(t);
  const listen = "net.createServer().listen(5555, '127.0.0.1', () => console.log('up'))";
  const squatter = start(t, process.execPath, ['-e', listen], world);
  await pollUntil('the other program to listen', () => squatter.stdout);
  const file = writeTempFile(t, 'server.toml', 'root = "/no where"\nuser = "no-such-user"\nreadWrite = true');
  const found = failures(await tool(['doctor', file, '/nowhere.toml'], world));
  assert.match(found, /root .*Run: mkdir -p '\/no where'/);
  assert.match(found, /user .*no-such-user/);
  assert.match(found, /mode .*without a key/);
  assert.match(found, /port .*5555 is taken by another program/);
  assert.match(found, /settings .*cannot read \/nowhere\.toml/);
});

test('doctor and the client say when FUSE is missing', needsRoot, async (t) => {
  const world = await isolate(t);
  const { port } = await startServer(t, world);
  await run('sh', ['-c', 'mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3'], world);
  assert.match(failures(await tool(['doctor'], world)), /FUSE .*\/dev\/fuse.*modprobe/);
  const args = ['--server=127.0.0.1', `--port=${port}`, tempDir(t)];
  assertFailure(await run(clientCommand, args, { ...world, check: false }), 1, /\/dev\/fuse/);
});

test('in the background too, the client names an unknown host', needsRoot, async (t) => {
  const options = { ...(await isolate(t)), check: false };
  const result = await run(clientCommand, ['--server=nowhere.invalid', tempDir(t)], options);
  assertFailure(result, 1, /cannot find host nowhere\.invalid/);
});
