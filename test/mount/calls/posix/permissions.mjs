// chmod, chown, access, and what setuid and setgid survive.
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
  STAFF,
} from './fixtures.mjs';

const contentChanges = {
  write: (sys, fd) => sys.write(fd, 'x'),
  ftruncate: (sys, fd) => sys.ftruncate(fd, 1),
  fallocate: (sys, fd) => sys.fallocate(fd, '', 0, 100),
  truncate: (sys, _, path) => sys.truncate(path, 1),
  O_TRUNC: (sys, _, path) => sys.open(path, 'O_WRONLY|O_TRUNC'),
  O_APPEND: async (sys, _, path) => sys.write(await sys.open(path, 'O_WRONLY|O_APPEND'), 'x'),
  copy_file_range: async (sys, fd, path) =>
    sys.copy_file_range(await sys.open(path, 'O_RDONLY'), fd, 2, 0, 8),
};

async function contentChangesLeave(root, writer, before, after) {
  for (const [name, change] of Object.entries(contentChanges)) {
    const path = `${name}-${before.toString(8)}`;
    await root.writeFile(path, 'data');
    await root.chown(path, ALICE.uid, ALICE.gid);
    await root.chmod(path, before);
    const fd = await writer.open(path, 'O_WRONLY');
    await change(writer, fd, path);
    await hasAttributes(root, path, { mode: after });
    await hasAttributes(root, fd, { mode: after });
  }
}

export const anyUser = {
  async 'chmod sets all twelve bits and advances only ctime'(sys) {
    for (const type of except(PLAIN_TYPES, 'symlink')) {
      await create(sys, type, type);
      for (const mode of [0, 0o111, 0o1621, 0o7777]) {
        await sys.chmod(type, mode);
        await hasAttributes(sys, type, { type, mode });
      }
      await advancesTimes(sys, { [type]: ['ctime'], '.': [] }, () => sys.chmod(type, 0o7777));
    }
  },

  async 'chmod follows a symlink'(sys) {
    await sys.writeFile('file');
    await sys.symlink('file', 'link');
    await sys.chmod('link', 0o600);
    await hasAttributes(sys, 'file', { mode: 0o600 });
    await hasAttributes(sys, 'link', { mode: 0o777 });
  },

  async 'an open file outlasts the loss of its permissions'(sys) {
    await sys.writeFile('file', 'old data');
    const reader = await sys.open('file', 'O_RDONLY');
    const writer = await sys.open('file', 'O_WRONLY');
    await sys.chmod('file', 0);
    await sys.write(writer, 'new');
    await sys.ftruncate(writer, 7);
    await sys.close(writer);
    assert.equal(await sys.read(reader, 10), 'new dat');
    await sys.flock(reader, 'LOCK_SH');
    await fails('EACCES', sys.open('file', 'O_RDONLY'));
    await fails('EACCES', sys.truncate('file', 0));
  },

  async 'access answers from the mode'(sys) {
    await sys.writeFile('file', '', 0o400);
    await sys.access('file', 'R_OK');
    await fails('EACCES', sys.access('file', 'W_OK'));
    await fails('EACCES', sys.access('file', 'X_OK'));
    await sys.chmod('file', 0o300);
    await sys.access('file', 'W_OK|X_OK');
    await fails('EACCES', sys.access('file', 'R_OK'));
  },

  async 'an owner may chown to the same ids but cannot give a file away'(sys) {
    await sys.writeFile('file');
    const { uid, gid } = await sys.stat('file');
    await sys.chown('file', uid, gid);
    await fails('EPERM', sys.chown('file', 0, -1));
    await fails('EPERM', sys.chown('file', -1, STAFF));
    await hasAttributes(sys, 'file', { uid, gid });
  },

  async 'a write by the owner clears setuid and setgid'(sys) {
    await sys.writeFile('file');
    await sys.chmod('file', 0o6755);
    await sys.write(await sys.open('file', 'O_WRONLY'), 'x');
    await hasAttributes(sys, 'file', { mode: 0o755 });
  },
};

export const asRoot = {
  async 'open obeys the bits of the owner, the group or the rest, whichever applies first'(root) {
    await createFor(root, ALICE, 'file', 'file');
    const needs = { O_RDONLY: 4, O_WRONLY: 2, O_RDWR: 6, 'O_RDONLY|O_TRUNC': 6 };
    const shifts = [
      [ALICE, 6],
      [{ ...BOB, gid: ALICE.gid }, 3],
      [{ ...BOB, groups: [ALICE.gid] }, 3],
      [BOB, 0],
    ];
    for (const [user, shift] of shifts) {
      for (const bits of [0, 1, 2, 4, 6]) {
        await root.chmod('file', (0o777 & ~(7 << shift)) | (bits << shift));
        for (const [flags, needed] of Object.entries(needs)) {
          const opening = root.as(user).open('file', flags);
          if ((bits & needed) === needed) await root.close(await opening);
          else await fails('EACCES', opening);
        }
      }
    }
  },

  async 'root passes every check but execution'(root) {
    await createFor(root, ALICE, 'directory', 'd', 0);
    await createFor(root, ALICE, 'file', 'd/file', 0);
    await root.writeFile('d/file', 'data');
    assert.equal(await root.readFile('d/file'), 'data');
    await fails('EACCES', root.access('d/file', 'X_OK'));
  },

  async 'only the owner and root may chmod, and a refusal leaves ctime alone'(root) {
    for (const type of except(ALL_TYPES, 'symlink')) {
      await createFor(root, ALICE, type, type, 0o777);
      await advancesTimes(root, { [type]: [] }, () => fails('EPERM', root.as(BOB).chmod(type, 0o700)));
      await root.as(ALICE).chmod(type, 0o1642);
      await hasAttributes(root, type, { mode: 0o1642 });
    }
  },

  async 'chmod drops setgid for an owner outside the group'(root) {
    await createFor(root, { uid: ALICE.uid, gid: STAFF }, 'file', 'file');
    await root.as({ ...ALICE, groups: [STAFF] }).chmod('file', 0o2755);
    await hasAttributes(root, 'file', { mode: 0o2755 });
    await root.as(ALICE).chmod('file', 0o2755);
    await hasAttributes(root, 'file', { mode: 0o755 });
  },

  async 'root may chown anything, and that advances only ctime'(root) {
    for (const type of ALL_TYPES) {
      await create(root, type, type);
      await advancesTimes(root, { [type]: ['ctime'] }, () => root.lchown(type, 123, 456));
      await root.lchown(type, -1, 2 ** 32 - 2);
      await hasAttributes(root, type, { uid: 123, gid: 2 ** 32 - 2 });
      await root.lchown(type, 2 ** 31, -1);
      await hasAttributes(root, type, { uid: 2 ** 31, gid: 2 ** 32 - 2 });
    }
  },

  async 'chown follows a symlink and lchown does not'(root) {
    await root.writeFile('file');
    await root.symlink('file', 'link');
    await root.chown('link', ALICE.uid, ALICE.gid);
    await root.lchown('link', BOB.uid, BOB.gid);
    await hasAttributes(root, 'file', ALICE);
    await hasAttributes(root, 'link', BOB);
  },

  async 'an owner may chown to one of their groups, and nobody else may'(root) {
    for (const type of ALL_TYPES) {
      await createFor(root, ALICE, type, type);
      await advancesTimes(root, { [type]: [] }, async () => {
        await fails('EPERM', root.as(ALICE).lchown(type, -1, STAFF));
        await fails('EPERM', root.as(ALICE).lchown(type, BOB.uid, -1));
        await fails('EPERM', root.as(BOB).lchown(type, BOB.uid, BOB.gid));
        await fails('EPERM', root.as(BOB).lchown(type, -1, BOB.gid));
      });
      await root.as(BOB).lchown(type, -1, -1);
      await root.as({ ...ALICE, groups: [STAFF] }).lchown(type, ALICE.uid, STAFF);
      await hasAttributes(root, type, { uid: ALICE.uid, gid: STAFF });
    }
  },

  async 'chown clears setuid and setgid, except on directories'(root) {
    for (const type of except(ALL_TYPES, 'symlink')) {
      await createFor(root, ALICE, type, type);
      for (const caller of [root, root.as({ ...ALICE, groups: [STAFF] })]) {
        for (const gid of [STAFF, ALICE.gid, -1]) {
          await root.chmod(type, 0o6555);
          await caller.chown(type, -1, gid);
          await hasAttributes(root, type, { mode: type === 'directory' ? 0o6555 : 0o555 });
        }
      }
    }
  },

  async 'chown keeps setgid on a file that its group cannot execute'(root) {
    await createFor(root, ALICE, 'file', 'file', 0o6644);
    await root.chown('file', BOB.uid, BOB.gid);
    await hasAttributes(root, 'file', { mode: 0o2644 });
  },

  async 'a change of contents by another user clears setuid and setgid'(root) {
    for (const mode of [0o4777, 0o2777, 0o6777]) await contentChangesLeave(root, root.as(BOB), mode, 0o777);
  },

  async 'a change of contents by root keeps setuid and setgid'(root) {
    await contentChangesLeave(root, root, 0o6777, 0o6777);
  },
};
