// How the commands find their settings, go to the background, reload and end.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import {
  checkout,
  clientCommand,
  defer,
  eventually,
  freePort,
  makeKey,
  mountAt,
  mountClient,
  needsRoot,
  pollUntil,
  run,
  serverCommand,
  shell,
  signalIfAlive,
  start,
  startServer,
  tempDir,
} from '../../support/index.mjs';
import { assertFailure, isolate, tool, writeTempFile } from './helpers.mjs';

const canWrite = async (directory) =>
  (await run('touch', [join(directory, 'probe')], { check: false })).status === 0;

function hasEnded(pid) {
  try {
    return /\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return true;
  }
}

for (const ending of ['fusermount3', 'SIGTERM', 'SIGHUP']) {
  test(
    `a background client is usable at once, lets go of its caller, and ends on ${ending}`,
    needsRoot,
    async (t) => {
      const world = await isolate(t);
      const server = await startServer(t, world);
      writeFileSync(join(server.root, 'hello'), 'hi');
      const cwd = tempDir(t);
      mkdirSync(join(cwd, 'mnt'));
      // run() also waits for the output pipes to close.
      const script = `"$0" --server=127.0.0.1 --port=${server.port} mnt && cat mnt/hello`;
      const { stdout } = await run('sh', ['-c', script, clientCommand], { ...world, cwd });
      const [{ pid }] = JSON.parse((await tool(['status', '--json'], world)).stdout).mounts;
      defer(t, () => hasEnded(pid) || signalIfAlive(pid, 'SIGKILL'));
      assert.equal(stdout, 'hi');
      assert.equal(readlinkSync(`/proc/${pid}/cwd`), '/');
      assert.equal(Number(await shell(`ps -o sid= -p ${pid}`)), pid);

      if (ending === 'fusermount3') await run('fusermount3', ['-u', join(cwd, 'mnt')], world);
      else process.kill(pid, ending);
      await pollUntil('the client to end', () => hasEnded(pid));
      assert.equal(mountAt(join(cwd, 'mnt'), server.pid), undefined);
    },
  );
}

test('a background client reloads, with paths that were given relative', needsRoot, async (t) => {
  const world = await isolate(t);
  const keyFile = await makeKey(t);
  const { port } = await startServer(t, { ...world, keyFile, readWrite: true });
  const file = writeTempFile(t, 'client.toml', '');
  const args = ['--server=127.0.0.1', `--port=${port}`, '--key-file=key', `--config=${file}`, tempDir(t)];
  await run(clientCommand, args, { ...world, cwd: dirname(keyFile) });
  const report = async () => JSON.parse((await tool(['status', '--json'], world)).stdout).mounts[0];
  const { pid } = await report();
  defer(t, () => signalIfAlive(pid, 'SIGTERM') && pollUntil('the client to end', () => hasEnded(pid)));

  writeFileSync(file, 'readWrite = false');
  process.kill(pid, 'SIGHUP');
  await eventually(async () => {
    const { reloads, reloadError, readWrite } = await report();
    assert.deepEqual([reloads, reloadError, readWrite], [1, null, false]);
  });
});

test('a signal to the waiting command ends the client that it started', async (t) => {
  const sockets = [];
  const silent = createServer((socket) => sockets.push(socket.on('error', () => {}).resume()));
  const port = await freePort();
  silent.listen(port, '127.0.0.1');
  defer(t, () => silent.close());
  const command = start(t, clientCommand, ['--server=127.0.0.1', `--port=${port}`, tempDir(t)]);
  await pollUntil('the client to connect', () => sockets.length > 0);
  command.signal('SIGTERM');
  assert.equal((await command.waitForExit(5000)).status, 1);
  await pollUntil('the client to hang up', () => sockets[0].destroyed);
});

test('the usual file is read only by a command without arguments', needsRoot, async (t) => {
  const world = await isolate(t);
  assertFailure(await run(serverCommand, [], { ...world, check: false }), 2, /no server\.toml in .*Usage/);
  const [root, mountPoint] = [tempDir(t), tempDir(t)];
  const directory = join(world.env.XDG_CONFIG_HOME, 'netfs');
  mkdirSync(directory);
  writeFileSync(join(directory, 'server.toml'), `root = "${root}"\nlisten = "127.0.0.1"\nreadWrite = true`);
  writeFileSync(join(directory, 'client.toml'), `server = "127.0.0.1"\nmountPoint = "${mountPoint}"`);
  const status = async () => JSON.parse((await tool(['status', '--json'], world)).stdout);

  const configured = start(t, serverCommand, [], world);
  const adHoc = await startServer(t, world);
  const servers = await pollUntil(
    'both servers',
    async () => (await status()).servers.length === 2 && status(),
  );
  const modes = Object.fromEntries(servers.servers.map(({ pid, readWrite }) => [pid, readWrite]));
  assert.deepEqual(modes, { [configured.pid]: true, [adHoc.pid]: false });

  const client = start(t, clientCommand, ['-f'], world);
  await pollUntil('the mount', () => mountAt(mountPoint, client.pid));
  assert.equal((await client.stop('SIGINT')).status, 0);
  assert.equal((await configured.stop('SIGINT')).status, 0);
});

test('a reload applies the switch, survives a broken file and names what needs a restart', async (t) => {
  const server = await startServer(t, { config: { readWrite: false } });
  const mount = await mountClient(t, server);
  const logs = (pattern) => eventually(() => assert.match(server.output, pattern));

  server.reload({ readWrite: true, user: 12345 });
  await logs(/info +reloaded .*server\.toml: readWrite = true\n/);
  await logs(/warn +user has changed, and needs a restart/);
  await pollUntil('writing to work', () => canWrite(mount.path));

  server.reload({ read_write: false });
  await logs(/error reload failed, so the old settings stay: .*Did you mean "readWrite"/);
  assert.ok(await canWrite(mount.path));

  server.reload({ readWrite: false });
  await pollUntil('writing to fail', async () => !(await canWrite(mount.path)));
});

test('a reload that names another root does not open the old one for writing', async (t) => {
  const port = await freePort();
  const settings = (root, more) =>
    `root = "${root}"\nport = ${port}\nlisten = "127.0.0.1"\nworkers = 1\n${more}`;
  const file = writeTempFile(t, 'server.toml', settings(tempDir(t), ''));
  const server = start(t, serverCommand, [`--config=${file}`]);
  await eventually(() => assert.match(server.output, /serving/));
  const mount = await mountClient(t, { port });
  writeFileSync(file, settings(tempDir(t), 'readWrite = true'));
  server.signal('SIGHUP');
  await eventually(() =>
    assert.match(server.output, /root has changed[^]*readWrite has changed, and needs a restart/),
  );
  assert.ok(!(await canWrite(mount.path)));
});

test("a client's reload applies its own switch", async (t) => {
  const server = await startServer(t, { readWrite: true });
  const file = writeTempFile(t, 'client.toml', 'readWrite = true');
  const mount = await mountClient(t, server, { flags: [`--config=${file}`] });
  assert.ok(await canWrite(mount.path));
  writeFileSync(file, 'readWrite = false\ntimeout = 5');
  mount.process.signal('SIGHUP');
  await eventually(() => assert.match(mount.process.output, /readWrite = false\n.*timeout has changed/));
  assert.ok(!(await canWrite(mount.path)));
});

test('on a terminal the log is coloured, and closing the terminal ends the server', async (t) => {
  const script = `
import os, pty, sys
pid, terminal = pty.fork()
if pid == 0: os.execve(sys.argv[1], sys.argv[1:], {'PATH': os.environ['PATH'], 'TERM': 'xterm-256color'})
shown = b''
while b'serving' not in shown: shown += os.read(terminal, 4096)
os.close(terminal)
print(shown.decode(), 'wait status', os.waitpid(pid, 0)[1])`;
  const args = [serverCommand, tempDir(t), await freePort(), '--listen=127.0.0.1', '--workers=1'];
  const { stdout } = await run('python3', ['-c', script, ...args]);
  assert.match(stdout.replaceAll('\x1b', '^'), /^\d\d:\d\d:\d\d \^\[32minfo \^\[0m serving /m);
  assert.match(stdout, /wait status 0\n$/);
});

test('make demo shows a mount, and Ctrl-C leaves nothing behind', needsRoot, async (t) => {
  const { prefix } = await isolate(t);
  const scratch = tempDir(t);
  const demo = start(t, 'make', ['-C', checkout, '--assume-old=all', 'demo'], {
    prefix,
    env: { TMPDIR: scratch },
  });
  await eventually(() => assert.match(demo.stdout, /Ctrl-C ends the demo/), { timeoutMs: 30_000 });
  assert.match(demo.stdout, /Hello from the other side of NetFS\.[^]*copy\.txt[^]*read-write, encrypted/);

  process.kill(-demo.pid, 'SIGINT');
  await demo.waitForExit();
  await eventually(() => assert.match(demo.stdout, /Unmounted and cleaned up/));
  assert.equal(await shell(`ls -A ${scratch}`), '');
  assert.equal((await tool(['status'], { prefix })).stdout, 'No NetFS server or mount is running.\n');
});
