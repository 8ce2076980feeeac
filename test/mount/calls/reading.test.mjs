import assert from 'node:assert/strict';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  hasAttributes,
  makeKey,
  mountClient,
  run,
  seededRandom,
  serveAndMount,
  shell,
  startServer,
  startSyscalls,
  tempDir,
} from '../../support/index.mjs';

const GIB = 2 ** 30;
const HEADERS = '/usr/include/linux';
const TIME_ZONES = '/usr/share/zoneinfo';

const assertSameTree = (a, b) => run('diff', ['-r', '--no-dereference', a, b], { timeoutMs: 60_000 });
const listing = (cwd) => shell(`find . -printf '%p %y %s %n %T@ %l\\n' | sort`, { cwd, timeoutMs: 600_000 });

for (const root of [HEADERS, TIME_ZONES]) {
  test(`${root} reads the same through a mount, cold and cached`, async (t) => {
    const { mount } = await serveAndMount(t, { root });
    await assertSameTree(root, mount.path);
    await assertSameTree(root, mount.path);
    assert.equal(await listing(mount.path), await listing(root));
  });
}

test('eight clients read one encrypted export at once', async (t) => {
  const keyFile = await makeKey(t);
  const server = await startServer(t, { root: HEADERS, keyFile, workers: 2 });
  const mounts = await Promise.all(Array.from({ length: 8 }, () => mountClient(t, server, { keyFile })));
  await Promise.all(mounts.map(({ path }) => assertSameTree(HEADERS, path)));
  assert.equal(server.workerPids().length, 2);
});

test('an empty file and a binary of 100 MB', async (t) => {
  const root = tempDir(t);
  writeFileSync(join(root, 'empty'), '');
  writeFileSync(join(root, 'binary'), seededRandom(1).bytes(100_000_000));
  const { mount } = await serveAndMount(t, { root });
  assert.equal(await shell('cat empty', { cwd: mount.path }), '');
  await run('cmp', [join(root, 'binary'), join(mount.path, 'binary')]);
});

test('reads past 4 GiB and across the end of a file', async (t) => {
  const root = tempDir(t);
  const disk = await startSyscalls(t, root);
  const sparse = await disk.open('sparse', 'O_WRONLY|O_CREAT');
  await disk.pwrite(sparse, 'across', 4 * GIB - 3);
  await disk.pwrite(sparse, 'the end', 5 * GIB);

  const sys = await startSyscalls(t, (await serveAndMount(t, { root })).mount.path);
  await hasAttributes(sys, 'sparse', { size: 5 * GIB + 7 });
  const fd = await sys.open('sparse', 'O_RDONLY');
  assert.equal(await sys.pread(fd, 8, 4 * GIB - 4), '\0across\0');
  assert.equal(await sys.pread(fd, 100_000, 5 * GIB + 4), 'end');
  assert.equal(await sys.pread(fd, 10, 5 * GIB + 7), '');
  assert.equal(await sys.pread(fd, 10, 6 * GIB), '');
});

test('a directory of 100,000 entries', async (t) => {
  // In memory, where so many files are quick to make and remove.
  const root = tempDir(t, { parent: '/dev/shm' });
  await shell('seq -f entry-%g 100000 | xargs touch', { cwd: root });
  const { mount } = await serveAndMount(t, { root });
  assert.equal(await shell('ls entry-77777', { cwd: mount.path }), 'entry-77777\n');
  assert.ok((await listing(mount.path)) === (await listing(root)), 'the listings differ');
});

test('a file 500 directories deep', async (t) => {
  const root = tempDir(t);
  const deepest = 'nest/'.repeat(500);
  mkdirSync(join(root, deepest), { recursive: true });
  writeFileSync(join(root, deepest, 'file'), 'bottom');
  const { mount } = await serveAndMount(t, { root });
  assert.equal(await shell(`cat ${deepest}file`, { cwd: mount.path }), 'bottom');
  assert.equal(await shell('find -type f', { cwd: mount.path }), `./${deepest}file\n`);
});

test('names with spaces, newlines and bytes that are not UTF-8', async (t) => {
  const root = tempDir(t);
  const names = [
    ' two  spaces ',
    'new\nline',
    'caf\xe9',
    'caf\xc3\xa9',
    '\xff\xfe',
    '\xed\xa0\x80',
    'back\\slash',
  ];
  const disk = await startSyscalls(t, root);
  for (const name of names) {
    await disk.mkdir(name, 0o755);
    await disk.writeFile(`${name}/${name}`, name);
    await disk.symlink(name, `${name}/link`);
  }
  const sys = await startSyscalls(t, (await serveAndMount(t, { root })).mount.path);
  for (const name of names) {
    assert.equal(await sys.readlink(`${name}/link`), name);
    assert.equal(await sys.readFile(`${name}/link`), name);
  }
  assert.deepEqual(await sys.listdir('.'), names.toSorted());
});

test('a program and a script run from the mount', async (t) => {
  const root = tempDir(t);
  copyFileSync('/bin/bash', join(root, 'bash'));
  writeFileSync(join(root, 'script'), '#!/bin/sh\necho script\n', { mode: 0o755 });
  writeFileSync(join(root, 'plain'), '#!/bin/sh\n', { mode: 0o644 });
  const { mount } = await serveAndMount(t, { root });
  assert.equal(await shell('./bash -c "echo program"; ./script', { cwd: mount.path }), 'program\nscript\n');
  await assert.rejects(shell('./plain', { cwd: mount.path }), /Permission denied/);
});

test("statfs describes the server's disk", async (t) => {
  const { server, mount } = await serveAndMount(t);
  const sys = await startSyscalls(t, '/');
  const fixedPart = async (path) => {
    const { frsize, blocks, namemax } = await sys.statvfs(path);
    return { bytes: frsize * blocks, namemax };
  };
  assert.deepEqual(await fixedPart(mount.path), await fixedPart(server.root));
});
