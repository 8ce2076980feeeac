// What a mount has written stays in its cache, unless somebody else has written too.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { eventually, seededRandom, shell, suiteScope, tempDir } from '../../support/index.mjs';
import { openPaths } from '../../support/process-usage.mjs';
import { tappedMount, trafficOf } from './rig.mjs';

describe('written data', () => {
  const scope = suiteScope();
  let rig;
  before(async () => (rig = await tappedMount(scope, { link: { roundTripMs: 10 } })));

  let markers = 0;
  /** Notices keep their order, so a new name that the mount has cached as missing shows after all earlier ones. */
  async function noticesHaveCome() {
    const { server, sys, mounted, onDisk } = rig;
    // The last notice of a write is that of its close, which reaches the server after the program has ended.
    const isInExport = (path) => path.startsWith(`${server.root}/`);
    await eventually(() => assert.deepEqual(server.workerPids().flatMap(openPaths).filter(isInExport), []));
    const marker = `marker-${++markers}`;
    await assert.rejects(sys.stat(mounted(marker)), { code: 'ENOENT' });
    mkdirSync(onDisk(marker));
    await eventually(() => sys.stat(mounted(marker)));
  }

  for (const [how, script] of Object.entries({
    'in one piece': 'cat "$FROM" > "$TO"',
    'in small pieces': 'dd if="$FROM" of="$TO" bs=999 status=none',
    'by appending': 'head -c 5000 "$FROM" > "$TO"; tail -c +5001 "$FROM" >> "$TO"',
    'with its times kept, and renamed': 'cp -p "$FROM" new; mv new "$TO"',
  })) {
    test(`is not fetched again after it was written ${how}`, async (t) => {
      const FROM = join(tempDir(t), 'source');
      writeFileSync(FROM, seededRandom(how).bytes(200_000));
      const options = { cwd: rig.mounted(), env: { FROM, TO: how } };
      await shell(script, options);
      await noticesHaveCome();
      const { down } = await trafficOf(rig.relay, () => shell('cmp "$FROM" "$TO"', options));
      assert.ok(down < 5000, `${down} bytes`);
    });
  }

  test('of a large file is not fetched again, except where somebody else has written', async (t) => {
    const FROM = join(tempDir(t), 'source');
    writeFileSync(FROM, seededRandom(2).bytes(5_000_001));
    const compare = () => shell('cmp "$FROM" large', { cwd: rig.mounted(), env: { FROM } });
    await shell('dd if="$FROM" of=large bs=9999 status=none', { cwd: rig.mounted(), env: { FROM } });
    await noticesHaveCome();
    const own = await trafficOf(rig.relay, compare);
    assert.ok(own.down < 10_000, `${own.down} bytes`);
    for (const path of [FROM, rig.onDisk('large')]) writeFileSync(path, 'other', { flag: 'r+' });
    const shared = await trafficOf(rig.relay, async () => {
      // The write and the close may be told apart, and what is read between them is fetched twice.
      await noticesHaveCome();
      await compare();
    });
    assert.ok(shared.down < 150_000, `${shared.down} bytes`);
  });

  test('is read back by a linker with few reads from the server', async () => {
    writeFileSync(rig.onDisk('main.c'), 'int main(void) { return 7; }');
    await eventually(() => rig.sys.stat(rig.mounted('main.c')));
    rig.requests.length = 0;
    await shell('gcc -o program main.c', { cwd: rig.mounted() });
    const reads = rig.requests.filter((name) => name === 'read').length;
    assert.ok(reads < 10, `${reads} reads`);
    assert.equal(await shell('./program || echo $?', { cwd: rig.mounted() }), '7\n');
  });

  test("gives way to another's write between two of its own", async () => {
    const { sys, mounted, onDisk } = rig;
    const fd = await sys.open(mounted('both'), 'O_RDWR|O_CREAT');
    await sys.pwrite(fd, 'aaaaaa', 0);
    await sys.fsync(fd);
    writeFileSync(onDisk('both'), 'XX', { flag: 'r+' });
    await sys.pwrite(fd, 'bb', 4);
    await eventually(async () => assert.equal(await sys.pread(fd, 6, 0), 'XXaabb'), { timeoutMs: 2000 });
    await sys.close(fd);
    assert.equal(await sys.readFile(mounted('both')), readFileSync(onDisk('both'), 'utf8'));
  });

  test('has zeros where a write left a hole', async () => {
    const { sys, mounted } = rig;
    const fd = await sys.open(mounted('holes'), 'O_RDWR|O_CREAT');
    for (const offset of [0, 10, 5000, 5003, 9000]) await sys.pwrite(fd, 'x', offset);
    await sys.dropPages(fd);
    const read = await sys.pread(fd, 10_000, 0);
    await sys.close(fd);
    assert.equal(read, readFileSync(rig.onDisk('holes'), 'utf8'));
  });
});
