import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { fails, hasAttributes } from '../../../support/index.mjs';
import { advancesTimes, ALICE, BOB, create, createFor, PLAIN_TYPES } from './fixtures.mjs';

const nanoseconds = (date, fraction = 0n) => BigInt(Date.parse(date)) * 1_000_000n + fraction;
const ATIME = nanoseconds('2001-02-03T04:05:06Z', 123_456_789n);
const MTIME = nanoseconds('2011-12-13T14:15:16Z', 987_654_321n);

function assertRecent(time) {
  assert.ok(Math.abs(Number(time / 1_000_000n) - Date.now()) < 60_000, `${time} is not about now`);
}

export const anyUser = {
  async 'utimensat stores nanoseconds on every type'(sys) {
    for (const type of PLAIN_TYPES) {
      await create(sys, type, type);
      await advancesTimes(sys, { [type]: ['mtime', 'ctime'] }, () => sys.utimens(type, ATIME, MTIME, false));
      await hasAttributes(sys, type, { atime: ATIME, mtime: MTIME });
    }
  },

  async 'a chown that names nobody still moves the ctime'(sys) {
    await create(sys, 'file', 'file');
    await advancesTimes(sys, { file: ['ctime'] }, () => sys.chown('file', -1, -1));
  },

  async 'attributes set on one new file after another show at once, and last'(sys) {
    for (const name of ['a', 'b', 'c']) {
      const fd = await sys.open(name, 'O_WRONLY|O_CREAT|O_EXCL', 0o600);
      await sys.write(fd, 'text');
      await sys.utimens(name, ATIME, MTIME, false);
      await sys.chmod(name, 0o444);
      await hasAttributes(sys, name, { mtime: MTIME, mode: 0o444 });
      await sys.close(fd);
      await hasAttributes(sys, name, { mtime: MTIME, mode: 0o444 });
    }
  },

  async 'an access time lasts while nothing reads the node'(sys) {
    for (const type of PLAIN_TYPES) {
      await create(sys, type, type);
      await sys.utimens(type, ATIME, MTIME, false);
    }
    // Time for the server to report these changes, which must not count as reading.
    await sleep(100);
    for (const type of PLAIN_TYPES) await hasAttributes(sys, type, { atime: ATIME });
  },

  async 'times before 1970, after 2038 and after 2106 are stored exactly'(sys) {
    await sys.writeFile('file');
    const dates = [
      '1902-01-01',
      '1969-12-31T23:59:59Z',
      '1970-01-01',
      '2040-01-01',
      '2110-01-01',
      '2400-01-01',
    ];
    for (const time of [0n, ...dates.map((date) => nanoseconds(date, 999_999_999n))]) {
      await sys.utimens('file', time, time);
      await hasAttributes(sys, 'file', { atime: time, mtime: time });
    }
  },

  async 'UTIME_OMIT leaves one time alone'(sys) {
    await sys.writeFile('file');
    await sys.utimens('file', 1n, 2n);
    await sys.utimens('file', 'omit', MTIME);
    await hasAttributes(sys, 'file', { atime: 1n, mtime: MTIME });
    await sys.utimens('file', ATIME, 'omit');
    await hasAttributes(sys, 'file', { atime: ATIME, mtime: MTIME });
    await advancesTimes(sys, { file: [] }, () => sys.utimens('file', 'omit', 'omit'));
  },

  async 'UTIME_NOW sets one time to the present'(sys) {
    await sys.writeFile('file');
    await sys.utimens('file', ATIME, 'now');
    await hasAttributes(sys, 'file', { atime: ATIME });
    assertRecent((await sys.stat('file')).mtime);
    await sys.utimens('file', 'now', MTIME);
    await hasAttributes(sys, 'file', { mtime: MTIME });
    assertRecent((await sys.stat('file')).atime);
  },

  async 'utimensat follows a symlink unless told not to'(sys) {
    await sys.writeFile('file');
    await sys.symlink('file', 'link');
    await sys.utimens('link', ATIME, MTIME);
    await sys.utimens('link', 1n, 2n, false);
    await hasAttributes(sys, 'file', { mtime: MTIME });
    await hasAttributes(sys, 'link', { mtime: 2n });
  },

  async 'a time set straight after writing is not disturbed by those writes'(sys) {
    const block = 'x'.repeat(256 * 1024);
    for (const byPath of [true, false]) {
      const fd = await sys.open(`file-${byPath}`, 'O_WRONLY|O_CREAT', 0o444);
      // Sent together, so that the calls follow each other without a pause.
      await Promise.all([
        ...Array.from({ length: 8 }, () => sys.write(fd, block)),
        sys.write(fd, 'tail'),
        sys.utimens(byPath ? `file-${byPath}` : fd, ATIME, MTIME),
        sys.fsync(fd),
        sys.close(fd),
      ]);
      await hasAttributes(sys, `file-${byPath}`, { mtime: MTIME });
    }
  },

  async 'a write advances mtime before the file is closed, and a read does not'(sys) {
    const fd = await sys.open('file', 'O_RDWR|O_CREAT');
    await advancesTimes(sys, { file: ['mtime', 'ctime'], '.': [] }, () => sys.write(fd, 'data'));
    await advancesTimes(sys, { file: ['mtime', 'ctime'] }, () => sys.pwrite(fd, 'same', 0));
    await advancesTimes(sys, { file: [] }, async () => {
      await sys.pread(fd, 4, 0);
      await sys.fsync(fd);
      await sys.close(fd);
    });
  },

  async 'truncation advances mtime, with O_TRUNC even on an empty file'(sys) {
    await sys.writeFile('file', 'data');
    const expected = { file: ['mtime', 'ctime'] };
    await advancesTimes(sys, expected, () => sys.truncate('file', 2));
    await advancesTimes(sys, expected, async () => sys.ftruncate(await sys.open('file', 'O_WRONLY'), 0));
    await advancesTimes(sys, expected, () => sys.open('file', 'O_WRONLY|O_TRUNC'));
  },
};

export const asRoot = {
  async 'write permission allows the present time, and only ownership any other'(root) {
    await createFor(root, ALICE, 'file', 'file', 0o444);
    await fails('EACCES', root.as(BOB).utimens('file', 'now', 'now'));
    await root.as(BOB).utimens('file', 'omit', 'omit');
    await root.as(ALICE).utimens('file', ATIME, MTIME);
    await root.chmod('file', 0o666);
    await fails('EPERM', root.as(BOB).utimens('file', 1n, 2n));
    await fails('EPERM', root.as(BOB).utimens('file', 'omit', 'now'));
    await hasAttributes(root, 'file', { mtime: MTIME });
    await root.as(BOB).utimens('file', 'now', 'now');
    assertRecent((await root.stat('file')).mtime);
  },
};
