// open with O_CREAT, mkdir, mkfifo, mknod, symlink, and their undoing.
import assert from 'node:assert/strict';
import { fails, hasAttributes } from '../../../support/index.mjs';
import {
  advancesTimes,
  ALICE,
  ALL_TYPES,
  BOB,
  create,
  createFor,
  except,
  PLAIN_TYPES,
  remove,
  STAFF,
} from './fixtures.mjs';

export const anyUser = {
  async 'a new node has the mode asked for, less the umask'(sys) {
    const examples = [
      [0o777, 0, 0o777],
      [0o151, 0, 0o151],
      [0o151, 0o077, 0o100],
      [0o345, 0o070, 0o305],
      [0o345, 0o501, 0o244],
      [0, 0, 0],
    ];
    for (const type of except(PLAIN_TYPES, 'symlink')) {
      for (const [asked, umask, mode] of examples) {
        await sys.umask(umask);
        await create(sys, type, 'node', asked);
        await hasAttributes(sys, 'node', { type, mode });
        await remove(sys, type, 'node');
      }
    }
  },

  async 'creating and removing a name advance the times of its directory'(sys) {
    for (const type of PLAIN_TYPES) {
      await advancesTimes(sys, { '.': ['mtime', 'ctime'] }, () => create(sys, type, 'node'));
      await advancesTimes(sys, { '.': ['mtime', 'ctime'] }, () => remove(sys, type, 'node'));
      await fails('ENOENT', sys.lstat('node'));
    }
  },

  async 'O_CREAT on an existing file changes nothing'(sys) {
    await sys.writeFile('file', 'data', 0o640);
    await advancesTimes(sys, { '.': [], file: [] }, () => sys.open('file', 'O_RDWR|O_CREAT', 0o777));
    await hasAttributes(sys, 'file', { mode: 0o640, size: 4 });
  },

  async 'O_CREAT follows a dangling symlink unless O_EXCL or O_NOFOLLOW forbids it'(sys) {
    await sys.symlink('target', 'link');
    await fails('EEXIST', sys.open('link', 'O_WRONLY|O_CREAT|O_EXCL'));
    await fails('ELOOP', sys.open('link', 'O_WRONLY|O_CREAT|O_NOFOLLOW'));
    await sys.writeFile('link', 'data');
    assert.equal(await sys.readFile('target'), 'data');
  },

  async 'a file created without permissions is usable through its descriptor'(sys) {
    const fd = await sys.open('file', 'O_RDWR|O_CREAT', 0);
    await sys.write(fd, 'some data');
    await sys.ftruncate(fd, 4);
    await sys.fsync(fd);
    assert.equal(await sys.pread(fd, 10, 0), 'some');
    await fails('EACCES', sys.open('file', 'O_RDONLY'));
  },

  async 'O_CREAT works with O_RDONLY, and mknod makes plain files'(sys) {
    await hasAttributes(sys, await sys.open('opened', 'O_RDONLY|O_CREAT', 0o400), {
      type: 'file',
      mode: 0o400,
    });
    await sys.mknod('made', 'file', 0o640);
    await hasAttributes(sys, 'made', { type: 'file', mode: 0o640, size: 0, nlink: 1 });
  },

  async 'a FIFO carries data and a socket can be bound'(sys) {
    await sys.mkfifo('fifo', 0o644);
    await fails('ENXIO', sys.open('fifo', 'O_WRONLY|O_NONBLOCK'));
    const reader = await sys.open('fifo', 'O_RDONLY|O_NONBLOCK');
    await sys.write(await sys.open('fifo', 'O_WRONLY'), 'through');
    assert.equal(await sys.read(reader, 10), 'through');
    await sys.bind('socket');
    await hasAttributes(sys, 'socket', { type: 'socket', mode: 0o777 });
    await fails('EADDRINUSE', sys.bind('socket'));
    await fails('ENXIO', sys.open('socket', 'O_RDONLY'));
  },

  async 'an ordinary user cannot make a device'(sys) {
    await fails('EPERM', create(sys, 'block', 'node'));
    await fails('EPERM', create(sys, 'char', 'node'));
  },

  async 'a symlink keeps any target exactly'(sys) {
    for (const target of ['a', '/absolute', '../../..', 'a//b/./', '\xff\n', 't'.repeat(4095)]) {
      await sys.symlink(target, 'link');
      assert.equal(await sys.readlink('link'), target);
      await hasAttributes(sys, 'link', { type: 'symlink', size: target.length, mode: 0o777 });
      await sys.unlink('link');
    }
    await fails('ENAMETOOLONG', sys.symlink('t'.repeat(4096), 'link'));
    await fails('ENOENT', sys.symlink('', 'link'));
    await fails('EINVAL', sys.readlink('.'));
  },

  async 'a directory counts its subdirectories as links'(sys) {
    await sys.mkdir('d', 0o755);
    await hasAttributes(sys, 'd', { nlink: 2 });
    await sys.mkdir('d/sub', 0o755);
    await hasAttributes(sys, 'd', { nlink: 3 });
    await sys.rmdir('d/sub');
    await hasAttributes(sys, 'd', { nlink: 2 });
  },

  async 'rmdir takes only empty directories, and unlink takes none'(sys) {
    await sys.mkdir('d', 0o755);
    for (const type of PLAIN_TYPES) {
      await create(sys, type, 'd/node');
      await fails('ENOTEMPTY', sys.rmdir('d'));
      if (type !== 'directory') await fails('ENOTDIR', sys.rmdir('d/node'));
      await remove(sys, type, 'd/node');
    }
    await fails('EISDIR', sys.unlink('d'));
    await fails('EINVAL', sys.rmdir('d/.'));
    await fails('ENOTEMPTY', sys.rmdir('d/..'));
    await sys.rmdir('d');
  },
};

export const asRoot = {
  async 'a new node belongs to its creator'(root) {
    await root.chmod('.', 0o777);
    for (const type of PLAIN_TYPES) {
      for (const user of [ALICE, BOB, { uid: ALICE.uid, gid: STAFF }, { uid: 0, gid: STAFF }]) {
        await create(root.as(user), type, 'node');
        await hasAttributes(root, 'node', user);
        await remove(root, type, 'node');
      }
    }
  },

  async 'a supplementary group is enough to create and remove names'(root) {
    await createFor(root, { uid: 0, gid: STAFF }, 'directory', 'd', 0o770);
    const member = root.as({ ...ALICE, groups: [STAFF] });
    for (const type of PLAIN_TYPES) {
      await fails('EACCES', create(root.as(ALICE), type, 'd/node'));
      await create(member, type, 'd/node');
      await hasAttributes(root, 'd/node', ALICE);
      await member.rename('d/node', 'd/moved');
      await remove(member, type, 'd/moved');
    }
  },

  async 'a setgid directory passes on its group, and its bit to directories'(root) {
    await createFor(root, { uid: 0, gid: STAFF }, 'directory', 'd', 0o2777);
    for (const type of PLAIN_TYPES) {
      await create(root.as(ALICE), type, `d/${type}`);
      await hasAttributes(root, `d/${type}`, { uid: ALICE.uid, gid: STAFF });
    }
    await hasAttributes(root, 'd/directory', { mode: 0o2755 });
    await hasAttributes(root, 'd/file', { mode: 0o755 });
  },

  async 'a new file is setgid only for a member of its group'(root) {
    await createFor(root, { uid: 0, gid: STAFF }, 'directory', 'd', 0o2777);
    await create(root.as(ALICE), 'file', 'd/outsider', 0o6755);
    await create(root.as({ ...ALICE, groups: [STAFF] }), 'file', 'd/member', 0o6755);
    await hasAttributes(root, 'd/outsider', { mode: 0o4755 });
    await hasAttributes(root, 'd/member', { mode: 0o6755 });
  },

  async 'a device keeps its numbers'(root) {
    for (const type of ['block', 'char']) {
      for (const device of [
        [60, 2],
        [4095, 4095],
        [60, 2 ** 20 - 1],
      ]) {
        await root.mknod('node', type, 0o640, device);
        await hasAttributes(root, 'node', { type, mode: 0o640, device });
        await root.unlink('node');
      }
    }
  },

  async 'in a sticky directory only the owner of a name or of the directory removes it'(root) {
    await createFor(root, BOB, 'directory', 'd', 0o1777);
    const stranger = root.as({ uid: 61003, gid: ALICE.gid });
    for (const type of ALL_TYPES) {
      for (const allowed of [root.as(ALICE), root.as(BOB), root]) {
        await createFor(root, ALICE, type, 'd/node', 0o777);
        await fails('EPERM', remove(stranger, type, 'd/node'));
        await remove(allowed, type, 'd/node');
      }
    }
  },
};
