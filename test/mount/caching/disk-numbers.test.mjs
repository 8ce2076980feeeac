// A file on a disk below the export keeps its identity when the disk gets another device number.
import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { inoOnOtherDisk } from '../../../dist/protocol/inode-numbers.js';
import { DiskNumbers } from '../../../dist/server/disk/disk-numbers.js';
import { fuzz } from '../../unit/fuzz/fuzz.mjs';
import { mountTmpfs } from '../../support/disks.mjs';
import { defer, needsRoot, run, shell, tempDir } from '../../support/index.mjs';
import { writingBack } from '../write-back/rig.mjs';
import { attach, makeImage, mountDevice, unmount } from './loop-disks.mjs';

const deviceOf = (path) => fs.statSync(path).dev;

describe('a disk below the export', { concurrency: 2 }, () => {
  test('keeps its open files and undelivered changes under a new device number', needsRoot, async (t) => {
    const root = tempDir(t);
    const images = {};
    for (const type of ['ext4', 'xfs', 'btrfs']) {
      images[type] = await makeImage(t, type);
      await mountDevice(await attach(t, images[type]), join(root, type));
    }
    await run('btrfs', ['subvolume', 'create', join(root, 'btrfs/sub')]);
    const dirs = [...Object.keys(images), 'btrfs/sub'];
    const inEach = (commands) => `for d in ${dirs.join(' ')}; do ${commands}; done`;
    const rig = await writingBack(t, inEach('echo old > $d/log; echo held > $d/open'), { root });
    const { sys, server, mounted, onDisk } = rig;
    const open = [];
    for (const dir of dirs) {
      const { dev, ino } = fs.statSync(onDisk(`${dir}/open`), { bigint: true });
      // Journals of release 0.1.0 hold this number.
      assert.equal((await sys.stat(mounted(`${dir}/open`))).ino, inoOnOtherDisk(Number(dev), ino));
      open.push(await sys.open(mounted(`${dir}/open`), 'O_RDWR'));
    }
    const numbers = () => rig.onMount(inEach('stat -c %i $d $d/open $d/log'));
    // The mount learns of a disk's room with the first change to it.
    await rig.onMount(inEach('echo first >> $d/log; sync $d/log'));
    const before = await numbers();
    await rig.withoutServer(inEach('echo more >> $d/log; mkdir $d/dir; echo new > $d/dir/file'));

    await server.stop();
    const devices = dirs.map((dir) => deviceOf(onDisk(dir)));
    for (const type of Object.keys(images)) await unmount(onDisk(type));
    // These take the numbers that btrfs has given back.
    for (let count = 0; count < 4; count++) await mountTmpfs(tempDir(t));
    for (const [type, image] of Object.entries(images))
      await mountDevice(await attach(t, image), onDisk(type));
    for (const at of [0, 1]) assert.notEqual(deviceOf(onDisk(dirs[at])), devices[at]);
    t.diagnostic(`devices ${devices} became ${dirs.map((dir) => deviceOf(onDisk(dir)))}`);
    await server.start();

    assert.equal((await rig.sync()).status, 0);
    for (const fd of open) await sys.pwrite(fd, 'kept', 0);
    for (const fd of open) await sys.close(fd);
    assert.equal((await rig.sync()).status, 0);
    const contents = await rig.onServer(inEach('cat $d/log $d/dir/file $d/open'));
    assert.equal(contents, 'old\nfirst\nmore\nnew\nkept\n'.repeat(dirs.length));
    assert.equal(await numbers(), before);
  });

  test('is not taken for the disk that had its place and its device', needsRoot, async (t) => {
    const root = tempDir(t);
    const device = await attach(t, await makeImage(t, 'ext4'));
    await mountDevice(device, join(root, 'disk'));
    const rig = await writingBack(t, '', { root });
    await rig.onMount('echo first > disk/first; sync disk/first');
    await rig.withoutServer('echo text > disk/file');
    await rig.server.stop();
    await unmount(rig.onDisk('disk'));
    await run('mkfs.ext4', ['-qF', device]);
    await mountDevice(device, rig.onDisk('disk'));
    await rig.server.start();
    assert.notEqual((await rig.sync()).status, 0);
    assert.deepEqual(await rig.refused(), { 'disk/file': ['ESTALE', 'text\n'] });
    assert.equal(await shell('ls disk', { cwd: root }), 'lost+found\n');
  });
});

describe('the table of disk numbers', () => {
  function tableIn(t, dir = tempDir(t)) {
    const fd = fs.openSync(dir, 'r');
    defer(t, () => fs.closeSync(fd));
    const warnings = [];
    /** The numbers of disks that are mounted together, each as `[device, id, place]`. */
    const numbersOf = (...disks) => {
      const places = new Map(disks.flatMap(([device, , place]) => (place ? [[device, place]] : [])));
      const numbers = new DiskNumbers(fd, (text) => warnings.push(text));
      return disks.map(([device, id = '', place = '']) => numbers.of({ device, id, place }, places));
    };
    return { dir, warnings, numbersOf };
  }

  test('follows disks that swap devices or move, and gives no number twice', (t) => {
    const { numbersOf, warnings } = tableIn(t);
    assert.deepEqual(numbersOf([1, 'a', '/a'], [2, '', '/xfs'], [3, 'subvolume']), [1, 2, 3]);
    const [stranger, ...swapped] = numbersOf([3], [2, 'a', '/a'], [1, '', '/xfs'], [4, 'subvolume']);
    assert.deepEqual(swapped, [1, 2, 3]);
    assert.ok(stranger > 4 && stranger < 2 ** 20);
    assert.deepEqual(numbersOf([3], [2, 'a', '/moved/a'], [1, '', '/moved/xfs']), [stranger, 1, 2]);
    assert.deepEqual(warnings, []);
  });

  test('tells a disk from its copy, whichever is seen first', (t) => {
    const { numbersOf } = tableIn(t);
    numbersOf([1, 'a', '/original']);
    assert.deepEqual(numbersOf([2, 'a', '/copy'], [1, 'a', '/original']), [2, 1]);
    assert.deepEqual(numbersOf([1, 'a', '/copy'], [2, 'a', '/original']), [2, 1]);
  });

  test('opens as release 0.2.0 wrote it', (t) => {
    const { dir, numbersOf, warnings } = tableIn(t);
    fs.writeFileSync(
      join(dir, 'numbers'),
      'netfs-disk-1 2049 2065 0123456789abcdef MTovc3J2L3VzYg== 0aa07b7082de58b3\n',
    );
    assert.deepEqual([numbersOf([9, '0123456789abcdef', '1:/srv/usb']), warnings], [[2049], []]);
  });

  for (const [what, command] of Object.entries({
    directory: 'mkdir',
    FIFO: 'mkfifo',
    'huge file': 'truncate -s 1T',
  })) {
    test(`is set aside and reported if it is a ${what}`, async (t) => {
      const { dir, numbersOf, warnings } = tableIn(t);
      await shell(`${command} numbers`, { cwd: dir });
      assert.deepEqual([...numbersOf([1, 'a']), ...numbersOf([2, 'a'])], [1, 1]);
      assert.match(fs.readdirSync(dir).sort().join(' '), /^numbers numbers\.damaged-\d+$/);
      assert.match(warnings.join('\n'), /^the table .* is damaged, and is kept as .*$/);
    });
  }

  test('still gives steady numbers on a full disk, and says so', needsRoot, async (t) => {
    const dir = tempDir(t);
    await mountTmpfs(dir, 'size=4k');
    const { numbersOf, warnings } = tableIn(t, dir);
    numbersOf([1, 'a']);
    const unsaved = numbersOf([2, 'a'], [1, 'b']);
    assert.deepEqual(numbersOf([2, 'a'], [1, 'b']), unsaved);
    assert.deepEqual([unsaved[0], new Set(unsaved).size], [1, 2]);
    assert.match(warnings[0], /cannot save .*ENOSPC/);
  });

  test('gives its whole lines, and no others, whatever the damage', async (t) => {
    const outcomes = await fuzz(t, new URL('fuzz-targets.mjs', import.meta.url).href, 'diskTable');
    assert.ok(outcomes.damaged > 1000, JSON.stringify(outcomes));
  });
});
