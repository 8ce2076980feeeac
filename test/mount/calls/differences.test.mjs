// The differences from a local disk that docs/reference.md lists. Each fails as stated there, and loudly.
import assert from 'node:assert/strict';
import { before, describe, it } from 'node:test';
import {
  eventually,
  fails,
  serveAndMount,
  shell,
  startSyscalls,
  suiteScope,
  tempDir,
} from '../../support/index.mjs';
import { staysBlocked } from './posix/fixtures.mjs';

describe('unlike a local disk', () => {
  const scope = suiteScope();
  let server, mount, sys;
  before(async () => {
    const root = tempDir(scope);
    await shell('mkdir -p far/out/of/sight', { cwd: root });
    ({ server, mount } = await serveAndMount(scope, { root, readWrite: true }));
    sys = await startSyscalls(scope, mount.path);
    await sys.writeFile('file', 'x'.repeat(16_384));
  });

  it('a descriptor that appends cannot be mapped shared', async () => {
    await fails('ENODEV', sys.mmap(await sys.open('file', 'O_RDWR|O_APPEND'), 8));
  });

  it('only user attributes and ACLs are supported', async () => {
    await fails('EOPNOTSUPP', sys.getxattr('file', 'security.capability'));
    await fails('EOPNOTSUPP', sys.getxattr('file', 'trusted.note'));
  });

  it('fallocate neither collapses nor inserts', async () => {
    const fd = await sys.open('file', 'O_RDWR');
    await fails('EOPNOTSUPP', sys.fallocate(fd, 'FALLOC_FL_COLLAPSE_RANGE', 0, 4096));
    await fails('EOPNOTSUPP', sys.fallocate(fd, 'FALLOC_FL_INSERT_RANGE', 0, 4096));
  });

  it('a deadlock waits for a signal instead of failing with EDEADLK', async (t) => {
    const [a, b] = [await startSyscalls(t, mount.path), await startSyscalls(t, mount.path)];
    const [fdA, fdB] = [await a.open('file', 'O_RDWR'), await b.open('file', 'O_RDWR')];
    await a.lock(fdA, 'F_SETLK', 'F_WRLCK', 0, 1);
    await b.lock(fdB, 'F_SETLK', 'F_WRLCK', 1, 1);
    const waiting = a.lock(fdA, 'F_SETLKW', 'F_WRLCK', 1, 1);
    await staysBlocked(waiting);
    await Promise.all([b.interruptAfter(0.2), fails('EINTR', b.lock(fdB, 'F_SETLKW', 'F_WRLCK', 0, 1))]);
    await b.close(fdB);
    await waiting;
  });

  it('a working directory that was moved out of sight is ESTALE until its new name is known', async (t) => {
    const worker = await startSyscalls(t, mount.path);
    await worker.mkdir('before', 0o755);
    await worker.chdir('before');
    await shell('mv before far/out/of/sight/after', { cwd: server.root });
    await fails('ESTALE', worker.writeFile('new'));
    await eventually(() => worker.chdir(`${mount.path}/far/out/of/sight/after`), { timeoutMs: 3000 });
    await worker.writeFile('new');
    assert.equal(await shell('ls far/out/of/sight/after', { cwd: server.root }), 'new\n');
  });
});
