import assert from 'node:assert/strict';
import { fails } from '../../../support/index.mjs';
import { advancesTimes, ALICE, BOB, create, createFor } from './fixtures.mjs';

export const anyUser = {
  async 'user attributes are set, listed, replaced and removed'(sys) {
    for (const type of ['file', 'directory']) {
      await create(sys, type, type);
      await fails('ENODATA', sys.getxattr(type, 'user.a'));
      assert.deepEqual(await sys.listxattr(type), []);
      await sys.setxattr(type, 'user.\xff', 'other');
      for (const value of ['text', '', '\0\xff\0', 'v'.repeat(2000)]) {
        await sys.setxattr(type, 'user.a', value);
        assert.equal(await sys.getxattr(type, 'user.a'), value);
      }
      assert.deepEqual(await sys.listxattr(type), ['user.a', 'user.\xff']);
      await sys.removexattr(type, 'user.a');
      await fails('ENODATA', sys.removexattr(type, 'user.a'));
      assert.deepEqual(await sys.listxattr(type), ['user.\xff']);
    }
  },

  async 'XATTR_CREATE and XATTR_REPLACE are obeyed'(sys) {
    await sys.writeFile('file');
    await fails('ENODATA', sys.setxattr('file', 'user.a', '1', 'XATTR_REPLACE'));
    await sys.setxattr('file', 'user.a', '2', 'XATTR_CREATE');
    await fails('EEXIST', sys.setxattr('file', 'user.a', '3', 'XATTR_CREATE'));
    await sys.setxattr('file', 'user.a', '4', 'XATTR_REPLACE');
    assert.equal(await sys.getxattr('file', 'user.a'), '4');
  },

  async 'attributes belong to the inode and advance its ctime'(sys) {
    await sys.writeFile('file');
    await sys.link('file', 'link');
    await advancesTimes(sys, { file: ['ctime'] }, () => sys.setxattr('link', 'user.a', 'value'));
    assert.equal(await sys.getxattr('file', 'user.a'), 'value');
    await advancesTimes(sys, { link: ['ctime'] }, () => sys.removexattr('file', 'user.a'));
  },

  async 'long names, special files and unknown namespaces are refused'(sys) {
    await sys.writeFile('file');
    await sys.mkfifo('fifo', 0o644);
    await sys.setxattr('file', 'user.'.padEnd(255, 'n'), 'value');
    await fails('ERANGE', sys.setxattr('file', 'user.'.padEnd(256, 'n'), 'value'));
    await fails('EPERM', sys.setxattr('fifo', 'user.a', 'value'));
    await fails('EOPNOTSUPP', sys.setxattr('file', 'unknown.a', 'value'));
  },
};

export const asRoot = {
  async 'attributes follow the permissions of their file'(root) {
    await createFor(root, ALICE, 'file', 'file', 0o644);
    await root.as(ALICE).setxattr('file', 'user.a', 'value');
    assert.equal(await root.as(BOB).getxattr('file', 'user.a'), 'value');
    await fails('EACCES', root.as(BOB).setxattr('file', 'user.a', 'other'));
    await root.chmod('file', 0o600);
    await fails('EACCES', root.as(BOB).getxattr('file', 'user.a'));
  },
};
