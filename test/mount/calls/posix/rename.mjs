import assert from 'node:assert/strict';
import { fails, hasAttributes } from '../../../support/index.mjs';
import { advancesTimes, ALICE, ALL_TYPES, BOB, create, createFor, PLAIN_TYPES, remove } from './fixtures.mjs';

export const anyUser = {
  async 'rename keeps the inode and advances its ctime'(sys) {
    await sys.mkdir('to', 0o755);
    for (const type of PLAIN_TYPES) {
      await create(sys, type, type);
      const { ino, mode, mtime, ctime } = await sys.lstat(type);
      const both = ['mtime', 'ctime'];
      await advancesTimes(sys, { '.': both, to: both }, () => sys.rename(type, `to/${type}`));
      await fails('ENOENT', sys.lstat(type));
      await hasAttributes(sys, `to/${type}`, { type, ino, mode, mtime });
      assert.ok((await sys.lstat(`to/${type}`)).ctime > ctime);
    }
  },

  async 'a directory replaces only a directory, and anything else only anything else'(sys) {
    for (const from of PLAIN_TYPES) {
      for (const to of PLAIN_TYPES) {
        const [source, target] = [`${from}-to-${to}`, `${to}-from-${from}`];
        await create(sys, from, source);
        await create(sys, to, target);
        const { ino } = await sys.lstat(source);
        if ((from === 'directory') === (to === 'directory')) {
          await sys.rename(source, target);
          await hasAttributes(sys, target, { type: from, ino });
        } else {
          await fails(from === 'directory' ? 'ENOTDIR' : 'EISDIR', sys.rename(source, target));
        }
      }
    }
  },

  async 'rename refuses a full directory, a descendant and dots'(sys) {
    for (const path of ['a', 'a/sub', 'b']) await sys.mkdir(path, 0o755);
    await fails('ENOTEMPTY', sys.rename('b', 'a'));
    await fails('EINVAL', sys.rename('a', 'a/sub/inside'));
    await fails('ENOTEMPTY', sys.rename('a/sub', 'a'));
    await fails('EBUSY', sys.rename('a/.', 'c'));
    await fails('EBUSY', sys.rename('a/sub/..', 'c'));
  },

  async 'renaming one link onto another of the same file does nothing'(sys) {
    await sys.writeFile('a');
    await sys.link('a', 'b');
    await sys.rename('a', 'b');
    await sys.rename('a', 'a');
    assert.deepEqual(await sys.listdir('.'), ['a', 'b']);
  },

  async 'replacing one link of a file updates its other links'(sys) {
    await sys.writeFile('kept', 'old');
    await sys.link('kept', 'replaced');
    await sys.writeFile('new', 'new');
    await advancesTimes(sys, { kept: ['ctime'] }, () => sys.rename('new', 'replaced'));
    await hasAttributes(sys, 'kept', { nlink: 1 });
    assert.equal(await sys.readFile('kept'), 'old');
  },

  async 'a moved directory takes along its contents, open files and working directories'(sys) {
    for (const path of ['from', 'to', 'from/d', 'from/d/sub']) await sys.mkdir(path, 0o755);
    const fd = await sys.open('from/d/sub/file', 'O_RDWR|O_CREAT');
    await sys.chdir('from/d/sub');
    await sys.rename('../../d', '../../../to/moved');
    await sys.write(fd, 'data');
    await sys.writeFile('sibling');
    await sys.chdir('../../..');
    assert.deepEqual(await sys.listdir('to/moved/sub'), ['file', 'sibling']);
    assert.equal(await sys.readFile('to/moved/sub/file'), 'data');
    await hasAttributes(sys, 'from', { nlink: 2 });
    await hasAttributes(sys, 'to', { nlink: 3 });
    await fails('ENOENT', sys.stat('from/d/sub/file'));
  },

  async 'a directory must be writable to change its parent'(sys) {
    await sys.mkdir('d', 0o555);
    await sys.mkdir('to', 0o755);
    await fails('EACCES', sys.rename('d', 'to/d'));
    await sys.rename('d', 'renamed');
  },

  async 'RENAME_NOREPLACE moves only to a free name'(sys) {
    await sys.writeFile('a', 'a');
    await sys.writeFile('b', 'b');
    await fails('EEXIST', sys.renameat2('a', 'b', 'RENAME_NOREPLACE'));
    await sys.renameat2('a', 'c', 'RENAME_NOREPLACE');
    assert.deepEqual(await sys.listdir('.'), ['b', 'c']);
  },

  async 'RENAME_EXCHANGE swaps any two names'(sys) {
    for (const path of ['x', 'y', 'y/directory']) await sys.mkdir(path, 0o755);
    await sys.writeFile('x/file', 'outer');
    await sys.writeFile('y/directory/inner', 'inner');
    await sys.renameat2('x/file', 'y/directory', 'RENAME_EXCHANGE');
    await sys.truncate('x/file/inner', 2);
    await sys.truncate('y/directory', 3);
    assert.equal(await sys.readFile('x/file/inner'), 'in');
    assert.equal(await sys.readFile('y/directory'), 'out');
    await hasAttributes(sys, 'x', { nlink: 3 });
    await hasAttributes(sys, 'y', { nlink: 2 });
    await fails('ENOENT', sys.renameat2('x', 'missing', 'RENAME_EXCHANGE'));
    await fails('EINVAL', sys.renameat2('x', 'y', 'RENAME_EXCHANGE|RENAME_NOREPLACE'));
  },
};

export const asRoot = {
  async 'a sticky directory guards names from being moved or replaced'(root) {
    await createFor(root, { uid: 0, gid: 0 }, 'directory', 'sticky', 0o1777);
    await createFor(root, BOB, 'directory', 'bobs', 0o777);
    for (const type of ALL_TYPES) {
      await createFor(root, ALICE, type, 'sticky/node', 0o777);
      await createFor(root, BOB, type, 'bobs/node', 0o777);
      await advancesTimes(root, { 'sticky/node': [], sticky: [] }, async () => {
        await fails('EPERM', root.as(BOB).rename('sticky/node', 'bobs/taken'));
        await fails('EPERM', root.as(BOB).rename('bobs/node', 'sticky/node'));
      });
      await root.as(ALICE).rename('bobs/node', 'sticky/node');
      await hasAttributes(root, 'sticky/node', BOB);
      await root.as(BOB).rename('sticky/node', 'bobs/back');
      await remove(root, type, 'bobs/back');
    }
  },
};
