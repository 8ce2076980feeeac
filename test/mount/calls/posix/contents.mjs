// Reading, writing, sizes, holes and mappings.
import assert from 'node:assert/strict';
import { fails, hasAttributes, seededRandom } from '../../../support/index.mjs';

const KIB = 1024;
const MIB = 1024 * KIB;
const GIB = 1024 * MIB;
const zeros = (length) => '\0'.repeat(length);
const noise = (length) => seededRandom(length).bytes(length).toString('latin1');
const assertSameBytes = (actual, expected) => assert.ok(actual === expected, 'the contents differ');
const createOpen = (sys, path = 'file') => sys.open(path, 'O_RDWR|O_CREAT');

export const anyUser = {
  async 'what is written is read back, at sizes around pages and requests'(sys) {
    for (const size of [0, 1, 4095, 4096, 4097, 128 * KIB + 1, MIB + 1]) {
      await sys.writeFile('file', noise(size));
      await hasAttributes(sys, 'file', { size });
      assertSameBytes(await sys.readFile('file'), noise(size));
    }
  },

  async 'another descriptor sees a write before any close'(sys) {
    const writer = await createOpen(sys);
    const reader = await sys.open('file', 'O_RDONLY');
    assert.equal(await sys.read(reader, 10), '');
    const [, read, { size }] = await Promise.all([
      sys.write(writer, 'data'),
      sys.read(reader, 10),
      sys.stat('file'),
    ]);
    assert.deepEqual([read, size], ['data', 4]);
    await sys.pwrite(writer, 'AT', 1);
    await sys.dropPages(reader);
    assert.equal(await sys.pread(reader, 10, 0), 'dATa');
  },

  async 'overlapping writes through two descriptors land in order'(sys) {
    const fds = [await createOpen(sys), await createOpen(sys)];
    const letters = [...'abcdefghijklmnop'];
    await Promise.all(
      letters.map((letter, i) => sys.pwrite(fds[i % 2], letter.repeat((16 - i) * 8 * KIB), 0)),
    );
    await sys.closeAll();
    const expected = letters.toReversed().map((letter) => letter.repeat(8 * KIB));
    assertSameBytes(await sys.readFile('file'), expected.join(''));
  },

  async 'a descriptor allows only what it was opened for'(sys) {
    await sys.writeFile('file', 'data');
    const reader = await sys.open('file', 'O_RDONLY');
    await fails('EBADF', sys.write(reader, 'x'));
    await fails('EINVAL', sys.ftruncate(reader, 0));
    await fails('EBADF', sys.read(await sys.open('file', 'O_WRONLY'), 1));
    await fails('ENOTDIR', sys.open('file', 'O_RDONLY|O_DIRECTORY'));
    await fails('EISDIR', sys.open('.', 'O_WRONLY'));
    await fails('EISDIR', sys.truncate('.', 0));
    await fails('EISDIR', sys.read(await sys.open('.', 'O_RDONLY'), 1));
  },

  async 'truncation cuts, and growth brings zeros, not old data'(sys) {
    const fd = await createOpen(sys);
    await Promise.all([sys.write(fd, 'x'.repeat(10_000)), sys.ftruncate(fd, 3), sys.truncate('file', 9000)]);
    assertSameBytes(await sys.readFile('file'), `xxx${zeros(8997)}`);
    await sys.open('file', 'O_RDONLY|O_TRUNC');
    await hasAttributes(sys, fd, { size: 0 });
    await fails('EINVAL', sys.truncate('file', -1));
  },

  async 'offsets past 4 GiB work'(sys) {
    const fd = await createOpen(sys);
    await sys.pwrite(fd, 'across', 4 * GIB - 3);
    await sys.pwrite(fd, 'far', 1000 * GIB);
    await sys.fsync(fd);
    await sys.dropPages(fd);
    assert.equal(await sys.pread(fd, 8, 4 * GIB - 4), '\0across\0');
    assert.equal(await sys.pread(fd, 8, 1000 * GIB), 'far');
    await sys.ftruncate(fd, 5 * GIB);
    await hasAttributes(sys, 'file', { size: 5 * GIB });
  },

  async 'O_APPEND writes at the end, wherever that has moved'(sys) {
    const plain = await createOpen(sys);
    const appender = await sys.open('file', 'O_RDWR|O_APPEND');
    await sys.write(plain, 'one ');
    await sys.write(appender, 'two ');
    assert.equal(await sys.lseek(appender, 0, 'SEEK_CUR'), 8);
    await sys.pwrite(plain, 'three ', 8);
    await sys.pwrite(appender, 'four', 0);
    assert.equal(await sys.pread(plain, 100, 0), 'one two three four');
    await sys.ftruncate(plain, 4);
    await sys.write(appender, 'five');
    assert.equal(await sys.pread(appender, 100, 0), 'one five');
    assert.equal(await sys.pread(plain, 100, 0), 'one five');
  },

  async 'fcntl turns O_APPEND on and off'(sys) {
    await sys.writeFile('file', 'data');
    const [plain, appender] = [
      await sys.open('file', 'O_WRONLY'),
      await sys.open('file', 'O_WRONLY|O_APPEND'),
    ];
    await sys.setFlags(plain, 'O_APPEND');
    await sys.setFlags(appender, '');
    await sys.write(plain, '!');
    await sys.write(appender, 'D');
    assert.equal(await sys.readFile('file'), 'Data!');
  },

  async 'O_SYNC, O_DSYNC, fsync and fdatasync work, on directories too'(sys) {
    for (const flag of ['O_SYNC', 'O_DSYNC']) {
      const fd = await sys.open(flag, `O_WRONLY|O_CREAT|${flag}`);
      await sys.write(fd, flag);
      await sys.fdatasync(fd);
      assert.equal(await sys.readFile(flag), flag);
      await sys.fsync(await sys.open(flag, 'O_RDONLY'));
    }
    await sys.fsync(await sys.open('.', 'O_RDONLY|O_DIRECTORY'));
  },

  async 'fallocate reserves space, with or without a new size'(sys) {
    const fd = await createOpen(sys);
    await sys.write(fd, 'data');
    await sys.fallocate(fd, 'FALLOC_FL_KEEP_SIZE', 0, MIB);
    await hasAttributes(sys, fd, { size: 4 });
    assert.ok((await sys.stat(fd)).blocks * 512 >= MIB);
    await sys.fallocate(fd, '', MIB, 10);
    assertSameBytes(await sys.readFile('file'), `data${zeros(MIB + 6)}`);
    await fails('EINVAL', sys.fallocate(fd, '', 0, 0));
  },

  async 'a punched hole reads as zeros and is found by SEEK_HOLE and SEEK_DATA'(sys) {
    const fd = await createOpen(sys);
    const third = 256 * KIB;
    await sys.write(fd, 'x'.repeat(3 * third));
    await sys.readFile('file');
    await sys.fallocate(fd, 'FALLOC_FL_PUNCH_HOLE|FALLOC_FL_KEEP_SIZE', third, third);
    assertSameBytes(await sys.readFile('file'), 'x'.repeat(third) + zeros(third) + 'x'.repeat(third));
    for (const seeker of [fd, await sys.open('file', 'O_RDONLY')]) {
      assert.equal(await sys.lseek(seeker, 0, 'SEEK_HOLE'), third);
      assert.equal(await sys.lseek(seeker, third, 'SEEK_DATA'), 2 * third);
      assert.equal(await sys.lseek(seeker, 2 * third, 'SEEK_HOLE'), 3 * third);
      await fails('ENXIO', sys.lseek(seeker, 3 * third, 'SEEK_DATA'));
    }
  },

  async 'SEEK_DATA finds data that was written a moment ago'(sys) {
    const fd = await createOpen(sys);
    const [, found] = await Promise.all([sys.pwrite(fd, 'x', 8 * MIB), sys.lseek(fd, 0, 'SEEK_DATA')]);
    assert.equal(found, 8 * MIB);
  },

  async 'copy_file_range copies fresh writes over cached contents'(sys) {
    const [source, target] = [await createOpen(sys, 'source'), await createOpen(sys, 'target')];
    await sys.write(target, '..........');
    await sys.readFile('target');
    const [, copied] = await Promise.all([
      sys.write(source, '0123456789'),
      sys.copy_file_range(source, target, 100, 4, 7),
    ]);
    assert.equal(copied, 6);
    assert.equal(await sys.readFile('target'), '.......456789');
    assert.equal(await sys.copy_file_range(source, target, 5, 10, 0), 0);
    await fails('EINVAL', sys.copy_file_range(source, source, 5, 0, 2));
  },

  async 'sendfile copies between files'(sys) {
    await sys.writeFile('source', noise(50_000));
    assert.equal(
      await sys.sendfile(await createOpen(sys), await sys.open('source', 'O_RDONLY'), 0, MIB),
      50_000,
    );
    assertSameBytes(await sys.readFile('file'), noise(50_000));
  },

  async 'a shared mapping and read and write see each other'(sys) {
    const fd = await createOpen(sys);
    await sys.ftruncate(fd, 10_000);
    const mapping = await sys.mmap(fd, 10_000);
    await sys.store(mapping, 4094, 'mapped');
    assert.equal(await sys.pread(fd, 6, 4094), 'mapped');
    await sys.pwrite(fd, 'written', 9000);
    assert.equal(await sys.load(mapping, 9000, 7), 'written');
    await sys.msync(mapping);
    await hasAttributes(sys, fd, { size: 10_000 });
  },

  async 'a shared mapping is stored after its descriptor is closed'(sys) {
    await sys.writeFile('file', '........');
    const fd = await sys.open('file', 'O_RDWR');
    const mapping = await sys.mmap(fd, 8);
    await sys.close(fd);
    await sys.store(mapping, 2, 'late');
    await sys.munmap(mapping);
    assert.equal(await sys.readFile('file'), '..late..');
  },

  async 'a private mapping leaves the file alone'(sys) {
    await sys.writeFile('file', 'original');
    const mapping = await sys.mmap(await sys.open('file', 'O_RDONLY'), 8, 'private');
    await sys.store(mapping, 0, 'OR');
    assert.equal(await sys.load(mapping, 0, 8), 'ORiginal');
    assert.equal(await sys.readFile('file'), 'original');
  },
};
