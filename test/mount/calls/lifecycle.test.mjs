import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  clientCommand,
  defer,
  mountAt,
  mountClient,
  pollUntil,
  run,
  serveAndMount,
  shell,
  signalIfAlive,
  startServer,
  startSyscalls,
  tempDir,
} from '../../support/index.mjs';

const CLEAN_EXIT = { status: 0, signal: null };

/** The processes that have `argument` on their command line. A zombie has none. */
function pidsWithArgument(argument) {
  const hasArgument = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0').includes(argument);
    } catch {
      return false;
    }
  };
  return readdirSync('/proc').map(Number).filter(hasArgument);
}

test('the mount shows as HOST:PORT, type fuse.netfs, with nosuid and nodev', async (t) => {
  const { server, mount } = await serveAndMount(t, { client: { host: 'localhost' } });
  const { source, type, options } = mountAt(mount.path);
  assert.deepEqual({ source, type }, { source: `localhost:${server.port}`, type: 'fuse.netfs' });
  assert.deepEqual(
    options.filter((option) => ['nosuid', 'nodev', 'allow_other'].includes(option)),
    ['nosuid', 'nodev'],
  );
});

test('fusermount3 -u ends the client, and the mount point can be used again', async (t) => {
  const path = join(tempDir(t), 'with a space, and a comma');
  mkdirSync(path);
  const { server, mount } = await serveAndMount(t, { client: { path } });
  assert.deepEqual(await mount.unmount(), CLEAN_EXIT);
  assert.equal(mountAt(mount.path), undefined);
  writeFileSync(join(server.root, 'file'), 'data');
  await mountClient(t, server, { path: mount.path });
  assert.equal(await shell('cat file', { cwd: mount.path }), 'data');
});

for (const signal of ['SIGINT', 'SIGTERM']) {
  test(`${signal} unmounts and ends the client`, async (t) => {
    const { mount } = await serveAndMount(t);
    assert.deepEqual(await mount.process.stop(signal), CLEAN_EXIT);
    assert.equal(mountAt(mount.path), undefined);
  });

  test(`${signal} ends the server and its workers`, async (t) => {
    const { server, mount } = await serveAndMount(t);
    await shell('ls', { cwd: mount.path });
    const workers = server.workerPids();
    assert.notEqual(workers.length, 0);
    assert.deepEqual(await server.stop(signal), CLEAN_EXIT);
    for (const pid of workers) assert.throws(() => process.kill(pid, 0), { code: 'ESRCH' });
    assert.equal((await mount.unmount()).status, 0);
  });
}

test('SIGTERM ends a busy mount, after delivering what was written', async (t) => {
  const { server, mount } = await serveAndMount(t, { readWrite: true });
  const sys = await startSyscalls(t, mount.path);
  await sys.write(await sys.open('file', 'O_WRONLY|O_CREAT'), 'never closed');
  assert.deepEqual(await mount.process.stop(), CLEAN_EXIT);
  assert.equal(mountAt(mount.path), undefined);
  assert.equal(readFileSync(join(server.root, 'file'), 'utf8'), 'never closed');
});

test('without -f the command returns once the mount is usable, and unmounting ends the rest', async (t) => {
  const server = await startServer(t);
  writeFileSync(join(server.root, 'file'), 'data');
  const path = tempDir(t);
  // The path is unique to this test, so it names only the process that this test started.
  defer(t, () => pidsWithArgument(path).forEach((pid) => signalIfAlive(pid, 'SIGKILL')));

  await run(clientCommand, ['--server=127.0.0.1', `--port=${server.port}`, path]);
  assert.equal(await shell('cat file', { cwd: path }), 'data');
  assert.equal(pidsWithArgument(path).length, 1);

  await run('fusermount3', ['-u', path]);
  await pollUntil('the end of the background client', () => pidsWithArgument(path).length === 0);
});
