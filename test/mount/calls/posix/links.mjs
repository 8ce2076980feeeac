// Hard links, and files that live on without a name.
import assert from 'node:assert/strict';
import { fails, hasAttributes } from '../../../support/index.mjs';
import { advancesTimes, ALICE, ALL_TYPES, BOB, create, createFor, except, PLAIN_TYPES } from './fixtures.mjs';

async function worksWithoutName(sys, fd, contents) {
  await hasAttributes(sys, fd, { nlink: 0, size: contents.length });
  assert.equal(await sys.pread(fd, 100, 0), contents);
  await sys.pwrite(fd, '+more', contents.length);
  await sys.fsync(fd);
  assert.equal(await sys.pread(fd, 100, 0), `${contents}+more`);
  await sys.ftruncate(fd, 2);
  await sys.chmod(fd, 0o600);
  await sys.setxattr(fd, 'user.a', 'value');
  assert.equal(await sys.getxattr(fd, 'user.a'), 'value');
  await sys.utimens(fd, 1n, 2n);
  await sys.flock(fd, 'LOCK_EX');
  await sys.lock(fd, 'F_SETLK', 'F_WRLCK');
  await hasAttributes(sys, fd, { nlink: 0, size: 2, mode: 0o600, mtime: 2n });
}

export const anyUser = {
  async 'hard links share an inode number and a link count'(sys) {
    await sys.mkdir('d', 0o755);
    for (const type of except(PLAIN_TYPES, 'directory')) {
      await create(sys, type, 'a');
      const { ino } = await sys.lstat('a');
      await sys.link('a', 'b');
      await sys.link('b', 'd/c');
      for (const name of ['a', 'b', 'd/c']) await hasAttributes(sys, name, { type, ino, nlink: 3 });
      await sys.unlink('a');
      for (const name of ['b', 'd/c']) await hasAttributes(sys, name, { ino, nlink: 2 });
      await sys.unlink('d/c');
      await sys.utimens('b', 1n, 2n, false);
      await hasAttributes(sys, 'b', { ino, nlink: 1, mtime: 2n });
      await sys.unlink('b');
    }
  },

  async 'a write through one name shows through the other at once'(sys) {
    await sys.writeFile('a', 'first');
    await sys.link('a', 'b');
    assert.equal(await sys.readFile('b'), 'first');
    await sys.write(await sys.open('a', 'O_WRONLY'), 'second');
    assert.equal(await sys.readFile('b'), 'second');
    await sys.chmod('b', 0o600);
    await hasAttributes(sys, 'a', { mode: 0o600, size: 6 });
  },

  async 'a link outlives the directory of the first name'(sys) {
    await sys.mkdir('d', 0o755);
    await sys.writeFile('kept', 'data');
    await sys.link('kept', 'd/last-used');
    await sys.readFile('d/last-used');
    await sys.unlink('d/last-used');
    await sys.rmdir('d');
    await sys.truncate('kept', 2);
    assert.equal(await sys.readFile('kept'), 'da');
  },

  async 'link and unlink advance the ctime of the file and the times of the directory'(sys) {
    for (const type of except(PLAIN_TYPES, 'directory')) {
      await create(sys, type, type);
      const expected = { [type]: ['ctime'], '.': ['mtime', 'ctime'] };
      await advancesTimes(sys, expected, () => sys.link(type, 'link'));
      await advancesTimes(sys, expected, () => sys.unlink('link'));
    }
  },

  async 'a directory cannot be linked'(sys) {
    await sys.mkdir('d', 0o755);
    await fails('EPERM', sys.link('d', 'link'));
  },

  async 'a file unlinked while open stays usable and leaves nothing behind'(sys) {
    await sys.mkdir('d', 0o755);
    await sys.writeFile('d/file', 'data');
    const fd = await sys.open('d/file', 'O_RDWR');
    await sys.unlink('d/file');
    assert.deepEqual(await sys.listdir('d'), []);
    await sys.rmdir('d');
    await worksWithoutName(sys, fd, 'data');
  },

  async 'a file replaced while open stays apart from its successor'(sys) {
    await sys.writeFile('file', 'old');
    const fd = await sys.open('file', 'O_RDWR');
    await sys.writeFile('draft', 'the new one');
    await sys.rename('draft', 'file');
    assert.equal(await sys.readFile('file'), 'the new one');
    await worksWithoutName(sys, fd, 'old');
    assert.equal(await sys.readFile('file'), 'the new one');
    assert.deepEqual(await sys.listdir('.'), ['file']);
  },

  async 'a file opened for reading survives an unlink before its first read'(sys) {
    const contents = 'large enough not to come along with the open '.repeat(20_000);
    await sys.writeFile('file', contents);
    await sys.readFile('file');
    const fd = await sys.open('file', 'O_RDONLY');
    await sys.unlink('file');
    await sys.dropPages(fd);
    assert.ok((await sys.read(fd, contents.length)) === contents);
    await sys.chmod(fd, 0o600);
    await hasAttributes(sys, fd, { nlink: 0, mode: 0o600 });
  },

  async 'an unlinked file can be opened again through /proc'(sys) {
    const fd = await sys.open('file', 'O_WRONLY|O_CREAT');
    await sys.write(fd, 'data');
    await sys.unlink('file');
    assert.equal(await sys.readFile(`/proc/self/fd/${fd}`), 'data');
  },

  async 'O_TMPFILE makes a file without a name, which can be given one'(sys) {
    const hidden = await sys.open('.', 'O_TMPFILE|O_RDWR|O_EXCL');
    await sys.write(hidden, 'data');
    await worksWithoutName(sys, hidden, 'data');
    await fails('ENOENT', sys.linkOpenFile(hidden, 'never'));
    const draft = await sys.open('.', 'O_TMPFILE|O_WRONLY', 0o640);
    await sys.write(draft, 'data');
    assert.deepEqual(await sys.listdir('.'), []);
    await sys.linkOpenFile(draft, 'file');
    await sys.close(draft);
    await hasAttributes(sys, 'file', { nlink: 1, mode: 0o640 });
    assert.equal(await sys.readFile('file'), 'data');
  },

  async 'a new file under an old name shares nothing with the old one'(sys) {
    for (let round = 0; round < 20; round++) {
      await sys.writeFile('file', `round ${round % 10}`);
      assert.equal(await sys.readFile('file'), `round ${round % 10}`);
      await sys.unlink('file');
      await sys.mkdir('file', 0o755);
      assert.deepEqual(await sys.listdir('file'), []);
      await sys.rmdir('file');
    }
  },

  async 'a directory removed while open is empty and takes no new names'(sys) {
    await sys.mkdir('d', 0o755);
    const fd = await sys.open('d', 'O_RDONLY|O_DIRECTORY');
    await sys.chdir('d');
    await sys.rmdir('../d');
    await hasAttributes(sys, fd, { type: 'directory', nlink: 0 });
    assert.deepEqual(await sys.listdir(fd), []);
    await fails('ENOENT', sys.writeFile('file'));
  },
};

export const asRoot = {
  async 'links of every type share their owner'(root) {
    for (const type of except(ALL_TYPES, 'directory')) {
      await createFor(root, ALICE, type, type);
      await root.link(type, 'link');
      await root.lchown('link', BOB.uid, BOB.gid);
      await hasAttributes(root, type, { ...BOB, nlink: 2 });
      await root.unlink('link');
    }
  },

  async 'a refused link or unlink leaves all times alone'(root) {
    await createFor(root, ALICE, 'file', 'file');
    await advancesTimes(root, { file: [], '.': [] }, async () => {
      await fails('EACCES', root.as(ALICE).link('file', 'link'));
      await fails('EACCES', root.as(ALICE).unlink('file'));
    });
  },
};
