// Errors of path resolution, for every call that takes a path.
import assert from 'node:assert/strict';
import { fails, hasAttributes } from '../../../support/index.mjs';
import { create, except, PLAIN_TYPES, remove } from './fixtures.mjs';

const NAME_MAX = 255;
const PATH_MAX = 4096;

const creatingCalls = [
  (sys, path) => sys.open(path, 'O_WRONLY|O_CREAT|O_EXCL'),
  (sys, path) => sys.mkdir(path, 0o755),
  (sys, path) => sys.mkfifo(path, 0o644),
  (sys, path) => sys.mknod(path, 'socket', 0o644),
  (sys, path) => sys.symlink('target', path),
  (sys, path) => sys.link('source', path),
  (sys, path) => sys.renameat2('source', path, 'RENAME_NOREPLACE'),
];
const findingCalls = [
  (sys, path) => sys.lstat(path),
  (sys, path) => sys.access(path, 'F_OK'),
  (sys, path) => sys.open(path, 'O_RDONLY'),
  (sys, path) => sys.readlink(path),
  (sys, path) => sys.chmod(path, 0o644),
  (sys, path) => sys.chown(path, -1, -1),
  (sys, path) => sys.truncate(path, 0),
  (sys, path) => sys.utimens(path, 'now', 'now'),
  (sys, path) => sys.getxattr(path, 'user.a'),
  (sys, path) => sys.link(path, 'new'),
  (sys, path) => sys.rename(path, 'new'),
  (sys, path) => sys.unlink(path),
  (sys, path) => sys.rmdir(path),
];

async function allFail(sys, code, path, calls = [...creatingCalls, ...findingCalls]) {
  await sys.writeFile('source');
  for (const call of calls) await fails(code, call(sys, path));
}

/** Makes the directories of a relative path of exactly `length` bytes. */
async function pathOfLength(sys, length) {
  let path = 'd'.repeat(127);
  for (; length - path.length > 200; path += `/${'d'.repeat(127)}`) await sys.mkdir(path, 0o755);
  return path.padEnd(length, 'f');
}

export const anyUser = {
  async 'a missing name is ENOENT'(sys) {
    await allFail(sys, 'ENOENT', 'missing', findingCalls);
    await allFail(sys, 'ENOENT', 'missing/name');
  },

  async 'a taken name is EEXIST'(sys) {
    for (const type of PLAIN_TYPES) {
      await create(sys, type, type);
      await allFail(sys, 'EEXIST', type, creatingCalls);
    }
  },

  async 'a path through something that is no directory is ENOTDIR'(sys) {
    for (const type of except(PLAIN_TYPES, 'directory', 'symlink')) {
      await create(sys, type, type);
      await allFail(sys, 'ENOTDIR', `${type}/name`);
    }
    await fails('ENOTDIR', sys.stat('file/'));
  },

  async 'a loop of symlinks is ELOOP'(sys) {
    await sys.symlink('a', 'b');
    await sys.symlink('b', 'a');
    await allFail(sys, 'ELOOP', 'a/name');
    await fails('ELOOP', sys.stat('a'));
  },

  async 'a directory without search permission is EACCES, also for cached names'(sys) {
    await sys.mkdir('d', 0o755);
    await sys.writeFile('d/known');
    await sys.stat('d/known');
    await sys.chmod('d', 0o644);
    await allFail(sys, 'EACCES', 'd/known');
    await allFail(sys, 'EACCES', 'd/unknown');
    assert.deepEqual(await sys.listdir('d'), ['known']);
    await sys.chmod('d', 0o755);
    await hasAttributes(sys, 'd/known', { type: 'file' });
  },

  async 'a directory without write permission refuses new and removed names'(sys) {
    await sys.mkdir('d', 0o755);
    await sys.writeFile('d/file');
    await sys.mkdir('d/directory', 0o755);
    await sys.chmod('d', 0o555);
    await allFail(sys, 'EACCES', 'd/new', creatingCalls);
    await fails('EACCES', sys.unlink('d/file'));
    await fails('EACCES', sys.rmdir('d/directory'));
    await fails('EACCES', sys.rename('d/file', 'moved'));
    await sys.writeFile('d/file', 'contents may still change');
  },

  async 'a directory without read permission can be used but not listed'(sys) {
    await sys.mkdir('d', 0o311);
    await sys.writeFile('d/file', 'data');
    assert.equal(await sys.readFile('d/file'), 'data');
    await fails('ENOENT', sys.stat('d/missing'));
    await fails('EACCES', sys.listdir('d'));
  },

  async 'a name may have NAME_MAX bytes and no more'(sys) {
    const longest = 'n'.repeat(NAME_MAX);
    for (const type of PLAIN_TYPES) {
      await create(sys, type, longest);
      assert.deepEqual(await sys.listdir('.'), [longest]);
      await remove(sys, type, longest);
    }
    await allFail(sys, 'ENAMETOOLONG', `${longest}n`);
    await allFail(sys, 'ENAMETOOLONG', 'n'.repeat(2000));
  },

  async 'a path may have PATH_MAX bytes with its NUL, however deep it starts'(sys) {
    const longest = await pathOfLength(sys, PATH_MAX - 1);
    for (const type of PLAIN_TYPES) {
      await create(sys, type, longest);
      await sys.rename(longest, 'short');
      await sys.rename('short', longest);
      await sys.utimens(longest, 5n, 7n, false);
      await hasAttributes(sys, longest, { type, mtime: 7n });
      await remove(sys, type, longest);
    }
    await sys.writeFile('short', 'data');
    await sys.link('short', longest);
    await sys.truncate(longest, 2);
    await sys.chmod(longest, 0o600);
    assert.equal(await sys.readFile(longest), 'da');
    await allFail(sys, 'ENAMETOOLONG', `${longest}f`);
  },

  async 'a working directory may lie far deeper than PATH_MAX'(sys) {
    const name = 'd'.repeat(NAME_MAX);
    for (let depth = 0; depth < 50; depth++) {
      await sys.mkdir(name, 0o755);
      await sys.chdir(name);
    }
    await sys.writeFile('file', 'deep');
    await sys.rename('file', '../file');
    assert.equal(await sys.readFile('../file'), 'deep');
  },

  async 'every byte but NUL and slash may be in a name'(sys) {
    const everyByte = String.fromCharCode(...Array(256).keys())
      .replace('\0', '')
      .replace('/', '');
    const names = [everyByte, ' ', '\n', '...', '-', '\xff', '\xc3\xa9', 'e\xcc\x81', '\xe9', 'A', 'a'];
    names.push('.fuse_hidden0000000100000001', '__proto__');
    for (const name of names) await sys.writeFile(name, name);
    assert.deepEqual(await sys.listdir('.'), names.toSorted());
    for (const name of names) assert.equal(await sys.readFile(name), name);
  },
};
