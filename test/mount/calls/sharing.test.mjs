// Two mounts and programs on the server, at work on the same files.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, it } from 'node:test';
import {
  eventually,
  fails,
  hasAttributes,
  mountClient,
  pollUntil,
  run,
  shell,
  start,
  startServer,
  startSyscalls,
  suiteScope,
} from '../../support/index.mjs';
import { readEntries } from './posix/listing.mjs';

// Far below the age at which cached data expires by itself.
const SOON = { timeoutMs: 3000 };

/** A file opened from the cache is opened on the server a moment later, or by a call like this one. */
const settleOpen = (sys, fd) => sys.lseek(fd, 0, 'SEEK_HOLE');

describe('two mounts and the server', () => {
  const scope = suiteScope();
  let root, first, second, places;
  before(async () => {
    const server = await startServer(scope, { readWrite: true, workers: 2 });
    const mounts = [await mountClient(scope, server), await mountClient(scope, server)];
    places = [server.root, ...mounts.map(({ path }) => path)];
    [root, first, second] = places;
  });
  const everywhere = (script) =>
    Promise.all(
      places.map((cwd, index) => shell(script, { cwd, env: { WHO: String(index) }, timeoutMs: 240_000 })),
    );
  const visibleEverywhere = (name) => eventually(() => everywhere(`test -s ${name}`), SOON);
  const onDisk = (name) => readFileSync(join(root, name), 'latin1');

  it('lose no update of a SQLite database', async () => {
    await run('sqlite3', [
      join(root, 'db'),
      'create table counter(n); insert into counter values (0); create table log(n unique)',
    ]);
    await visibleEverywhere('db');
    const update =
      'begin immediate; update counter set n = n + 1; insert into log select n from counter; commit;';
    const input = `.timeout 50000\n${`${update}\n`.repeat(60)}`;
    await Promise.all(
      places.map((cwd) => run('sqlite3', ['-bail', 'db'], { cwd, input, timeoutMs: 240_000 })),
    );
    const totals = await everywhere(
      'sqlite3 db "select n from counter; select count(*) from log; pragma integrity_check"',
    );
    assert.deepEqual(totals, Array(3).fill('180\n180\nok\n'));
  });

  it('lose no update of a counter guarded by flock', async () => {
    writeFileSync(join(root, 'counter'), '0\n');
    await visibleEverywhere('counter');
    await everywhere(`
      for round in {1..50}; do
        exec 3<> counter
        flock 3
        read -r count < counter
        echo $((count + 1)) >&3
        exec 3>&-
      done`);
    assert.equal(onDisk('counter'), '150\n');
  });

  it('interleave appends without loss', async () => {
    await everywhere('exec >> appended; for line in {1..500}; do echo "$WHO $line"; done');
    const lines = onDisk('appended').trimEnd().split('\n');
    assert.equal(lines.length, 1500);
    for (const who of places.keys()) {
      const expected = Array.from({ length: 500 }, (_, index) => `${who} ${index + 1}`);
      assert.deepEqual(
        lines.filter((line) => line.startsWith(`${who} `)),
        expected,
      );
    }
    await eventually(
      async () => assert.deepEqual(await everywhere('cat appended'), Array(3).fill(onDisk('appended'))),
      SOON,
    );
  });

  it('keep neighbouring writes within one page', async (t) => {
    writeFileSync(join(root, 'page'), '.'.repeat(300));
    await visibleEverywhere('page');
    await Promise.all(
      places.map(async (place, who) => {
        const sys = await startSyscalls(t, place);
        const fd = await sys.open('page', 'O_RDWR');
        await sys.read(fd, 300);
        for (let offset = who; offset < 300; offset += 3) await sys.pwrite(fd, String(who), offset);
        await sys.close(fd);
      }),
    );
    assert.equal(onDisk('page'), '012'.repeat(100));
    await eventually(
      async () => assert.deepEqual(await everywhere('cat page'), Array(3).fill(onDisk('page'))),
      SOON,
    );
  });

  it('have exactly one winner for each O_EXCL creation and mkdir', async () => {
    const wins = await everywhere(`
      mkdir -p races; set -o noclobber
      for n in {1..60}; do
        if true > races/file-$n; then echo file-$n; fi
        if mkdir races/directory-$n; then echo directory-$n; fi
      done`);
    const names = wins.join('').trimEnd().split('\n');
    assert.deepEqual([names.length, new Set(names).size], [120, 120]);
  });

  it('open a file that another has just created, without O_EXCL, despite a cached miss', async (t) => {
    const [sys, disk] = [await startSyscalls(t, first), await startSyscalls(t, root)];
    for (let round = 0; round < 50; round++) {
      const name = `contested-${round}`;
      await fails('ENOENT', sys.stat(name));
      const appendFrom = async (who) => {
        const fd = await who.open(name, 'O_WRONLY|O_CREAT|O_APPEND');
        await who.write(fd, 'x');
        await who.close(fd);
      };
      await Promise.all([appendFrom(disk), appendFrom(sys)]);
      assert.equal(onDisk(name), 'xx');
    }
  });

  for (const [where, saver] of [
    ['on the same mount', 1],
    ['on the other mount', 2],
    ['on the server', 0],
  ]) {
    it(`read a whole version of a file while it is saved by rename ${where}`, async (t) => {
      const name = `document-${saver}`;
      const version = (number) => String(number % 10).repeat(3000 + 20_000 * (number % 10));
      const [editor, reader] = [await startSyscalls(t, places[saver]), await startSyscalls(t, first)];
      await editor.writeFile(name, version(0));
      await eventually(async () => assert.ok((await reader.readFile(name)) === version(0)), SOON);

      let saving = true;
      async function save() {
        for (let number = 1; number <= 149 && saving; number++) {
          await editor.writeFile(`${name}.new`, version(number));
          await editor.rename(`${name}.new`, name);
        }
      }
      async function read() {
        while (saving) {
          const text = await reader.readFile(name);
          assert.ok(text === version(Number(text[0])), `read ${text.length} bytes of version ${text[0]}`);
        }
      }
      await Promise.all([save(), read()].map((work) => work.finally(() => (saving = false))));
      await eventually(async () => assert.ok((await reader.readFile(name)) === version(149)), SOON);
    });
  }

  it('list each untouched entry once while another changes the directory', async (t) => {
    await shell('mkdir listed; cd listed; touch kept-{1..1500} doomed-{1..1500}', { cwd: root });
    const [sys, disk] = [await startSyscalls(t, first), await startSyscalls(t, root)];
    await eventually(() => sys.stat('listed/doomed-1500'), SOON);
    const entries = await readEntries(sys, await sys.open('listed', 'O_RDONLY'), async (_, call) => {
      await disk.unlink(`listed/doomed-${call + 1}`);
      await disk.writeFile(`listed/added-${call}`);
    });
    const kept = entries.map(({ name }) => name).filter((name) => name.startsWith('kept'));
    assert.deepEqual([kept.length, new Set(kept).size], [1500, 1500]);
  });

  for (const flags of ['O_RDONLY', 'O_RDWR']) {
    it(`keep a file opened ${flags} that another replaces, and leave no hidden name`, async (t) => {
      const [sys, other] = [await startSyscalls(t, first), await startSyscalls(t, second)];
      const path = `${flags}/file`;
      await sys.mkdir(flags, 0o755);
      await sys.writeFile(path, 'old');
      await sys.readFile(path);
      const fd = await sys.open(path, flags);
      await settleOpen(sys, fd);
      await eventually(() => other.writeFile(`${flags}/draft`, 'successor'), SOON);
      await other.rename(`${flags}/draft`, path);
      await eventually(async () => assert.equal(await sys.readFile(path), 'successor'), SOON);
      await run('rm', ['-r', join(root, flags)]);

      await sys.dropPages(fd);
      assert.equal(await sys.pread(fd, 100, 0), 'old');
      await eventually(() => hasAttributes(sys, fd, { size: 3, nlink: 0 }), SOON);
    });
  }

  it('see later writes to an unlinked file that they have open for reading', async (t) => {
    const [sys, disk] = [await startSyscalls(t, first), await startSyscalls(t, root)];
    await sys.writeFile('nameless', 'old');
    await sys.readFile('nameless');
    const [reader, writer] = [await sys.open('nameless', 'O_RDONLY'), await disk.open('nameless', 'O_RDWR')];
    await settleOpen(sys, reader);
    await sys.unlink('nameless');
    assert.equal(await sys.pread(reader, 10, 0), 'old');
    await disk.write(writer, 'newer');
    await eventually(async () => assert.equal(await sys.pread(reader, 10, 0), 'newer'), SOON);
  });

  const LOSING_A_NAME = {
    unlinked: (sys, name) => sys.unlink(name),
    replaced: (sys, name) => sys.writeFile('successor', '').then(() => sys.rename('successor', name)),
  };
  for (const [name, loseName] of Object.entries(LOSING_A_NAME)) {
    it(`see later writes to a file that they have ${name}, and have open for reading`, async (t) => {
      const [sys, disk] = [await startSyscalls(t, first), await startSyscalls(t, root)];
      await disk.writeFile(name, 'old');
      const writer = await disk.open(name, 'O_RDWR');
      // Once this shows, no notice of the file is still to come, which would have the kernel ask again by luck.
      await disk.writeFile(`after-${name}`, '');
      await eventually(() => sys.stat(`after-${name}`), SOON);
      const reader = await sys.open(name, 'O_RDONLY');
      await settleOpen(sys, reader);
      // The kernel now has the size and no pages, whose drop would make it ask again too.
      await sys.stat(name);
      await loseName(sys, name);
      assert.equal(await sys.pread(reader, 10, 0), 'old');
      await disk.write(writer, 'newer');
      await eventually(async () => assert.equal(await sys.pread(reader, 10, 0), 'newer'), SOON);
    });
  }

  it('go on working in a directory that another has renamed', async (t) => {
    const sys = await startSyscalls(t, first);
    await sys.mkdir('before', 0o755);
    await sys.chdir('before');
    await sys.writeFile('old', 'old');
    await shell('mv before after', { cwd: root });
    await sys.writeFile('new', 'new');
    assert.deepEqual(await sys.listdir('.'), ['new', 'old']);
    assert.equal(onDisk('after/new'), 'new');
  });

  it('see a write through a hard link that another has made', async (t) => {
    const [sys, disk] = [await startSyscalls(t, first), await startSyscalls(t, root)];
    for (const name of ['linked', 'elsewhere']) await sys.mkdir(name, 0o755);
    await sys.writeFile('linked/file', 'old');
    assert.equal(await sys.readFile('linked/file'), 'old');
    await disk.link('linked/file', 'elsewhere/link');
    await disk.writeFile('elsewhere/link', 'new');
    await eventually(async () => {
      await hasAttributes(sys, 'elsewhere/link', { nlink: 2, ino: (await sys.stat('linked/file')).ino });
      assert.equal(await sys.readFile('linked/file'), 'new');
    }, SOON);
  });

  it('get the pages of a shared mapping by msync, and see a change in their own mapping', async (t) => {
    const sys = await startSyscalls(t, first);
    await sys.writeFile('mapped', '........');
    const mapping = await sys.mmap(await sys.open('mapped', 'O_RDWR'), 8);
    await sys.store(mapping, 0, 'here');
    await sys.msync(mapping);
    assert.equal(onDisk('mapped'), 'here....');
    writeFileSync(join(root, 'mapped'), 'THERE', { flag: 'r+' });
    await eventually(async () => assert.equal(await sys.load(mapping, 0, 8), 'THERE...'), SOON);
  });

  it('are served while a hundred processes wait for a lock, which each then gets', async (t) => {
    const disk = await startSyscalls(t, root);
    await shell('touch wanted', { cwd: first });
    const held = await disk.open('wanted', 'O_RDWR');
    await disk.flock(held, 'LOCK_EX');
    const script = 'for n in {1..100}; do (exec 3< wanted; echo waits; flock 3; echo holds) & done; wait';
    const waiters = start(t, 'bash', ['-c', script], { cwd: first });
    const count = (word) => waiters.stdout.split('\n').filter((line) => line === word).length;
    await pollUntil('the waiters', () => count('waits') === 100);

    assert.equal(
      await shell('echo data > meanwhile; sync meanwhile; flock meanwhile cat meanwhile wanted', {
        cwd: first,
      }),
      'data\n',
    );
    assert.equal(count('holds'), 0);
    await disk.close(held);
    await pollUntil('each waiter to have its turn', () => count('holds') === 100, { timeoutMs: 30_000 });
  });
});
