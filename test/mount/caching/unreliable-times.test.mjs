// On a disk that keeps no ctime, a file can change while its size and times stay the same.
import assert from 'node:assert/strict';
import { closeSync, openSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import mountTable from '../../../dist/platform/mount-table.js';
import { FileSystems } from '../../../dist/server/disk/file-systems.js';
import { mountExt4 } from '../../support/disks.mjs';
import {
  defer,
  eventually,
  mountClient,
  needsRoot,
  shell,
  startServer,
  tempDir,
} from '../../support/index.mjs';

const STAND_IN = fileURLToPath(new URL('fat-stand-in.cjs', import.meta.url));
const SIZES = { small: 1000, large: 600_000 };
const LONG_AGO = new Date('2020-01-01');

describe('a change that keeps the size and times of a file on FAT', { concurrency: true }, () => {
  for (const [where, below] of Object.entries({ 'as the export': '', 'below the export': 'stick' })) {
    test(`shows through every cache, with the disk ${where}`, needsRoot, async (t) => {
      const root = tempDir(t);
      const disk = join(root, below);
      await mountExt4(t, disk);
      const fillWith = (letter) => {
        for (const [name, size] of Object.entries(SIZES)) {
          writeFileSync(join(disk, name), letter.repeat(size));
          utimesSync(join(disk, name), LONG_AGO, LONG_AGO);
        }
      };
      const sumsIn = (dir) => shell('cksum small large', { cwd: join(dir, below) });
      const showsTheDisk = async ({ path }) => assert.equal(await sumsIn(path), await sumsIn(root));
      fillWith('a');
      const env = {
        NODE_OPTIONS: `--require=${JSON.stringify(STAND_IN)}`,
        STAND_IN_AT: disk,
        STAND_IN_TYPE: 'vfat',
      };
      const server = await startServer(t, { root, env });
      const withDiskCache = { flags: [`--cache-dir=${tempDir(t)}`, '--consistency=strict'] };
      const [inMemory, first] = await Promise.all([
        mountClient(t, server),
        mountClient(t, server, withDiskCache),
      ]);
      await showsTheDisk(inMemory);
      await showsTheDisk(first);
      await first.unmount();

      // No notice tells of it.
      await server.stop();
      fillWith('b');
      await server.start();
      await eventually(() => showsTheDisk(inMemory));
      await showsTheDisk(await mountClient(t, server, withDiskCache));
    });
  }
});

test('only the times of file systems that are known to keep a ctime vouch for data', (t) => {
  const fd = openSync(tempDir(t), 'r');
  defer(t, () => closeSync(fd));
  const trusted = ['ext4', 'xfs', 'btrfs', 'f2fs', 'zfs'];
  const others = 'vfat msdos exfat ntfs ntfs3 fuseblk hfs squashfs iso9660 overlay tmpfs nfs4 vboxsf newfs';
  const table = t.mock.method(mountTable, 'readMountTable');
  const isTrusted = (type) => {
    table.mock.mockImplementation(() => [{ device: 1, type, mountPoint: '/', options: [] }]);
    return new FileSystems(1).of(fd, '', 1).hasReliableTimes;
  };
  assert.deepEqual([...trusted, ...others.split(' ')].filter(isTrusted), trusted);
});
