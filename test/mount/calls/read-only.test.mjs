// Read-only mode, and the switch that ends it on a live mount.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  eventually,
  fails,
  hasAttributes,
  mountClient,
  pollUntil,
  serveAndMount,
  startSyscalls,
  tempDir,
} from '../../support/index.mjs';
import { asServed } from './trees.mjs';

// Far below the age at which cached attributes expire by themselves.
const SOON = { timeoutMs: 3000 };
const MODES = { '.': 0o755, file: 0o666, directory: 0o1777, 'directory/inner': 0o750 };

const changes = [
  (sys) => sys.open('file', 'O_WRONLY'),
  (sys) => sys.open('file', 'O_RDWR|O_APPEND'),
  (sys) => sys.open('file', 'O_RDONLY|O_TRUNC'),
  (sys) => sys.open('new', 'O_RDONLY|O_CREAT'),
  (sys) => sys.truncate('file', 0),
  (sys) => sys.chmod('file', 0o600),
  (sys) => sys.chown('file', process.getuid(), -1),
  (sys) => sys.utimens('file', 1n, 2n),
  (sys) => sys.utimens('file', 'now', 'now'),
  (sys) => sys.setxattr('file', 'user.b', 'value'),
  (sys) => sys.removexattr('file', 'user.a'),
  (sys) => sys.unlink('file'),
  (sys) => sys.rename('file', 'new'),
  (sys) => sys.link('file', 'new'),
  (sys) => sys.symlink('file', 'new'),
  (sys) => sys.mkfifo('new', 0o644),
  (sys) => sys.mkdir('new', 0o755),
  (sys) => sys.rmdir('directory/inner'),
  (sys) => sys.access('file', 'W_OK'),
];

async function mountSample(t, options) {
  const root = tempDir(t);
  const disk = await startSyscalls(t, root);
  await disk.writeFile('file', 'data', MODES.file);
  await disk.setxattr('file', 'user.a', 'value');
  for (const path of ['directory', 'directory/inner']) await disk.mkdir(path, MODES[path]);
  const { server, mount } = await serveAndMount(t, { root, ...options });
  return { server, disk, sys: await startSyscalls(t, mount.path) };
}

async function showsModes(sys, mask) {
  for (const [path, mode] of Object.entries(MODES)) await hasAttributes(sys, path, { mode: mode & mask });
}
const showsWritable = (sys) => showsModes(sys, ~0);
const showsReadOnly = (sys) => showsModes(sys, ~0o222);

async function refusesEveryChange({ sys, disk }) {
  const before = asServed(await disk.snapshot('.'));
  for (const change of changes) await fails('EROFS', change(sys));
  assert.deepEqual(asServed(await disk.snapshot('.')), before);
}

test('by default modes lose their write bits and every change is EROFS', async (t) => {
  const sample = await mountSample(t);
  await showsReadOnly(sample.sys);
  await refusesEveryChange(sample);
});

test('a read-only mount still reads, syncs and locks', async (t) => {
  const { sys, disk } = await mountSample(t);
  const fd = await sys.open('file', 'O_RDONLY|O_CREAT');
  assert.equal(await sys.read(fd, 10), 'data');
  assert.equal(await sys.getxattr('file', 'user.a'), 'value');
  await sys.fsync(fd);
  await sys.lock(fd, 'F_SETLK', 'F_RDLCK');
  await fails('EAGAIN', disk.lock(await disk.open('file', 'O_RDWR'), 'F_SETLK', 'F_WRLCK'));
});

test('a client can keep its own mount of a writable server read-only', async (t) => {
  const sample = await mountSample(t, { readWrite: true, client: { flags: ['--read-write=false'] } });
  await showsReadOnly(sample.sys);
  await refusesEveryChange(sample);
});

test('SIGHUP turns writing on, off and on again on every live mount', async (t) => {
  const sample = await mountSample(t, { config: { readWrite: false }, workers: 2 });
  const { server, sys } = sample;
  const views = [sys, await startSyscalls(t, (await mountClient(t, server)).path)];
  for (const view of views) await showsReadOnly(view);

  for (const readWrite of [true, false, true]) {
    server.reload({ readWrite });
    for (const view of views) {
      await eventually(() => (readWrite ? showsWritable(view) : showsReadOnly(view)), SOON);
      if (readWrite) await view.writeFile('written', 'data');
      else await refusesEveryChange({ ...sample, sys: view });
    }
  }
  assert.equal(readFileSync(join(server.root, 'written'), 'utf8'), 'data');
});

test('a file that is already open for writing is refused once the switch is off', async (t) => {
  const { server, sys } = await mountSample(t, { config: { readWrite: true } });
  const [fd, appender] = [await sys.open('file', 'O_RDWR'), await sys.open('file', 'O_WRONLY|O_APPEND')];
  await sys.write(fd, 'DA');
  await sys.fsync(fd);

  server.reload({ readWrite: false });
  await eventually(() => showsReadOnly(sys), SOON);
  await fails('EROFS', sys.write(fd, 'late'));
  await fails('EROFS', sys.write(appender, 'late'));
  await fails('EROFS', sys.ftruncate(fd, 0));
  await fails('EROFS', sys.fallocate(fd, '', 0, 100));
  await fails('EROFS', sys.copy_file_range(fd, fd, 2, 0, 2));
  assert.equal(await sys.pread(fd, 100, 0), 'DAta');
  assert.equal(readFileSync(join(server.root, 'file'), 'utf8'), 'DAta');
});

test('a reload with a broken file leaves the mount writable', async (t) => {
  const { server, sys } = await mountSample(t, { config: { readWrite: true } });
  server.reload({ readWrite: false, noSuchKey: 1 });
  await pollUntil('the complaint', () => server.output.includes('noSuchKey'));
  await sys.writeFile('written', 'data');
  await showsWritable(sys);
});
