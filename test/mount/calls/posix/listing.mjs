import assert from 'node:assert/strict';
import { create, PLAIN_TYPES } from './fixtures.mjs';

const SMALL_BUFFER = 512;
const MOST_CALLS = 10_000;
const namesOf = (entries) => entries.map(({ name }) => name);

async function createFiles(sys, count) {
  const names = Array.from({ length: count }, (_, index) => `file-${index}`);
  await Promise.all(names.map((name) => sys.mknod(name, 'file', 0o644)));
  return names;
}

/** Reads on to the end of a directory in small steps, calling `between` with each step's entries. */
export async function readEntries(sys, fd, between = () => {}) {
  const entries = [];
  for (let call = 0; call < MOST_CALLS; call++) {
    const step = await sys.getdents(fd, SMALL_BUFFER);
    if (step.length === 0) return entries;
    entries.push(...step);
    await between(step, call);
  }
  assert.fail('the listing does not end');
}

export const anyUser = {
  async 'entries carry the type and inode number that lstat gives, dots included'(sys) {
    await sys.mkdir('d', 0o755);
    for (const type of PLAIN_TYPES) await create(sys, type, `d/${type}`);
    const entries = await readEntries(sys, await sys.open('d', 'O_RDONLY'));
    assert.deepEqual(namesOf(entries).sort(), ['.', '..', ...PLAIN_TYPES].sort());
    for (const { name, type, ino } of entries) {
      const found = await sys.lstat(`d/${name}`);
      assert.deepEqual({ name, type, ino }, { name, type: found.type, ino: found.ino });
    }
  },

  async 'a listing neither repeats nor skips an untouched entry while others come and go'(sys) {
    const names = await createFiles(sys, 400);
    const doomed = names.filter((_, index) => index % 2 === 0);
    const untouched = names.filter((_, index) => index % 2 === 1);
    const entries = await readEntries(sys, await sys.open('.', 'O_RDONLY'), async (_, call) => {
      for (const name of doomed.splice(0, 8)) await sys.unlink(name);
      await sys.writeFile(`added-${call}`);
      await sys.listdir('.');
    });
    assert.deepEqual(
      namesOf(entries)
        .filter((name) => untouched.includes(name))
        .sort(),
      untouched.sort(),
    );
  },

  async 'removing each entry as it is listed empties the directory'(sys) {
    await createFiles(sys, 400);
    await sys.listdir('.');
    await readEntries(sys, await sys.open('.', 'O_RDONLY'), async (step) => {
      for (const { name, type } of step) if (type === 'file') await sys.unlink(name);
    });
    assert.deepEqual(await sys.listdir('.'), []);
  },

  async 'seekdir returns to an earlier position'(sys) {
    await createFiles(sys, 100);
    const fd = await sys.open('.', 'O_RDONLY');
    const entries = await readEntries(sys, fd);
    for (const index of [70, 0, 33]) {
      await sys.lseek(fd, entries[index].next, 'SEEK_SET');
      assert.deepEqual(namesOf(await readEntries(sys, fd)), namesOf(entries.slice(index + 1)));
    }
  },

  async 'rewinddir shows the changes made since opening'(sys) {
    await sys.writeFile('old');
    const fd = await sys.open('.', 'O_RDONLY');
    await readEntries(sys, fd);
    await sys.rename('old', 'new');
    await sys.lseek(fd, 0, 'SEEK_SET');
    assert.deepEqual(namesOf(await readEntries(sys, fd)).sort(), ['.', '..', 'new']);
  },
};
