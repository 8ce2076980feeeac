// What the server's own disk and process contribute: space, file systems, inode numbers, umask.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountTmpfs } from '../../support/disks.mjs';
import {
  eventually,
  fails,
  hasAttributes,
  mountClient,
  needsRoot,
  serveAndMount,
  shell,
  startSyscalls,
  tempDir,
} from '../../support/index.mjs';

const MIB = 2 ** 20;

async function mountSmallDisk(t, options) {
  const root = tempDir(t);
  await mountTmpfs(root, options);
  const { mount } = await serveAndMount(t, { root, readWrite: true });
  return { root, mount, sys: await startSyscalls(t, mount.path) };
}

const errorsOf = async (calls) =>
  (await Promise.allSettled(calls)).flatMap(({ reason }) => reason?.code ?? []);

test('a full disk is ENOSPC at write, fsync or close, never silence', needsRoot, async (t) => {
  const { root, mount, sys } = await mountSmallDisk(t);
  await sys.writeFile('filler', 'x'.repeat(MIB));

  for (const flags of ['O_WRONLY', 'O_WRONLY|O_APPEND']) {
    for (const finish of ['fsync', 'close']) {
      const fd = await sys.open('file', `${flags}|O_CREAT`);
      const errors = await errorsOf([sys.write(fd, 'one small write'), sys[finish](fd)]);
      assert.deepEqual([...new Set(errors)], ['ENOSPC'], `${flags}, then ${finish}`);
    }
  }
  await fails('ENOSPC', sys.write(await sys.open('file', 'O_WRONLY|O_SYNC'), 'data'));
  await fails('ENOSPC', sys.fallocate(await sys.open('file', 'O_WRONLY'), '', 0, MIB));
  await assert.rejects(shell('cp filler copy', { cwd: mount.path }), /No space left/);
  await eventually(() => hasAttributes(sys, 'file', { size: 0 }), { timeoutMs: 3000 });
  assert.equal(await sys.readFile('file'), '');

  await sys.truncate('filler', 0);
  await sys.writeFile('file', 'room again');
  assert.equal(readFileSync(join(root, 'file'), 'utf8'), 'room again');
});

test('a write that only partly fits is reported', needsRoot, async (t) => {
  const { mount } = await mountSmallDisk(t);
  for (const how of ['', 'oflag=append conv=notrunc']) {
    await assert.rejects(
      shell(`rm -f file; dd if=/dev/zero of=file bs=600K count=2 ${how}`, { cwd: mount.path }),
      /No space left/,
    );
  }
});

test('a mapping that cannot be stored fails at msync', needsRoot, async (t) => {
  const { sys } = await mountSmallDisk(t);
  await sys.writeFile('filler', 'x'.repeat(MIB));
  const fd = await sys.open('sparse', 'O_RDWR|O_CREAT');
  await sys.ftruncate(fd, 4096);
  const mapping = await sys.mmap(fd, 4096);
  await sys.store(mapping, 0, 'data');
  await fails('ENOSPC', sys.msync(mapping));
  await errorsOf([sys.munmap(mapping)]);
});

test(
  'running out of inodes is ENOSPC, and removing a file frees its inode and space',
  needsRoot,
  async (t) => {
    const { sys } = await mountSmallDisk(t, 'size=1m,nr_inodes=2');
    for (const name of ['first', 'second']) {
      await eventually(() => sys.writeFile(name, 'x'.repeat(MIB)), { timeoutMs: 3000 });
      await sys.readFile(name);
      await fails('ENOSPC', sys.writeFile('new'));
      await fails('ENOSPC', sys.mkdir('new', 0o755));
      await fails('ENOSPC', sys.symlink(name, 'new'));
      await sys.unlink(name);
    }
  },
);

test('an export that spans file systems has distinct, lasting inode numbers', needsRoot, async (t) => {
  const root = tempDir(t);
  // Each tmpfs numbers its inodes from 1, so these collide on the server.
  for (const name of ['a', 'b', 'b/c']) await mountTmpfs(join(root, name));
  await shell('touch {.,a,b,b/c}/{1..20}', { cwd: root });
  const { server, mount } = await serveAndMount(t, { root, workers: 2 });
  const numbers = ({ path }) => shell(`find . -printf '%p %i\\n' | sort`, { cwd: path });

  const original = await numbers(mount);
  assert.equal(new Set(original.match(/\d+$/gm)).size, 84);
  await mount.unmount();
  await server.stop();
  await server.start();
  const again = await mountClient(t, server);
  // The order in which the file systems are met must not matter.
  await shell('stat b/c/1 b/1 a/1', { cwd: again.path });
  assert.equal(await numbers(again), original);
});

test('EXDEV, EBUSY and EROFS of a nested file system arrive as themselves', needsRoot, async (t) => {
  const root = tempDir(t);
  await mountTmpfs(join(root, 'other'));
  await mountTmpfs(join(root, 'frozen'), 'ro');
  const { mount } = await serveAndMount(t, { root, readWrite: true });
  const sys = await startSyscalls(t, mount.path);
  await sys.writeFile('file', 'data');
  await fails('EXDEV', sys.rename('file', 'other/file'));
  await fails('EXDEV', sys.link('file', 'other/file'));
  await fails('EBUSY', sys.rmdir('other'));
  await fails('EROFS', sys.writeFile('frozen/file'));
  assert.equal(
    await shell('cp file other/copy; mv file other; cat other/*', { cwd: mount.path }),
    'datadata',
  );
  const { frsize, blocks } = await sys.statvfs('other');
  assert.equal(frsize * blocks, MIB);
});

test("the server's umask does not alter a mode", async (t) => {
  const prefix = ['sh', '-c', 'umask 077; exec "$@"', 'sh'];
  const { server, mount } = await serveAndMount(t, { readWrite: true, prefix });
  await shell('umask 0; touch file; mkdir directory; mkfifo fifo', { cwd: mount.path });
  assert.equal(await shell('stat -c %a file directory fifo', { cwd: server.root }), '666\n777\n666\n');
});

test('copy_file_range moves no data through the client', async (t) => {
  const root = tempDir(t);
  await shell('head -c 32M /dev/urandom > source', { cwd: root });
  const { mount } = await serveAndMount(t, { root, readWrite: true });
  const sys = await startSyscalls(t, mount.path);
  const bytesRead = () => Number(/rchar: (\d+)/.exec(readFileSync(`/proc/${mount.pid}/io`, 'utf8'))[1]);

  const before = bytesRead();
  const [source, copy] = [await sys.open('source', 'O_RDONLY'), await sys.open('copy', 'O_WRONLY|O_CREAT')];
  for (let call = 0; call < 100 && (await sys.copy_file_range(source, copy, 32 * MIB)) > 0; call++);
  await sys.close(copy);
  await shell('cmp source copy', { cwd: root });
  assert.ok(bytesRead() - before < 4 * MIB, `the client read ${bytesRead() - before} bytes`);
});

test('on overlayfs, a directory made again is not taken for the removed one', needsRoot, async (t) => {
  const layers = tempDir(t);
  const options = 'lowerdir=lower,upperdir=upper,workdir=work';
  await shell(`mkdir lower upper work root; mount -t overlay -o ${options} overlay root`, { cwd: layers });
  const { mount } = await serveAndMount(t, { root: join(layers, 'root'), readWrite: true });
  const sys = await startSyscalls(t, mount.path);
  await sys.mkdir('directory');
  await sys.open('directory', 'O_RDONLY');
  await sys.rmdir('directory');
  await sys.mkdir('directory');
  await sys.writeFile('directory/file', 'text');
  assert.equal(readFileSync(join(layers, 'root/directory/file'), 'utf8'), 'text');
});
