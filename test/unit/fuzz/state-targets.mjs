// A cluster's directory, cached blocks and fstab.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { DiskCache } from '../../../dist/client/disk-cache/disk-cache.js';
import { At } from '../../../dist/platform/at-flags.js';
import { Failure } from '../../../dist/platform/failure.js';
import { openSharedState } from '../../../dist/server/cluster/cluster.js';
import { checkLivenessLock } from '../../../dist/server/cluster/liveness-lock.js';
import { parseFstab } from '../../../dist/server/location/fstab.js';
import { valueOrError } from './outcomes.mjs';
import { writeSparse } from './sparse-file.mjs';

/** No byte of this directory is read at a start, so the input chooses what stands at each of its names. */
export function clusterDirectory({ dir }) {
  const [root, outside, fifo] = ['export', 'outside', 'fifo'].map((name) => join(dir, name));
  execFileSync('mkfifo', [fifo]);
  fs.mkdirSync(outside);
  const strays = [
    () => {},
    (path, input) => fs.writeFileSync(path, input),
    (path) => fs.mkdirSync(path),
    (path) => fs.symlinkSync(outside, path),
    (path) => fs.symlinkSync(join(outside, 'missing'), path),
    (path) => fs.linkSync(fifo, path),
    writeSparse,
  ];
  const names = ['', 'receipts', 'ledgers', 'seats'].map((name) => join(root, '.netfs-cluster', name));
  return {
    samples: [Buffer.of(2, 2, 2, 1), Buffer.of(2, 0, 0, 0)],
    check(input, { intact, random }) {
      fs.rmSync(root, { recursive: true, force: true });
      fs.mkdirSync(root);
      const chosen = names.map((_, at) => (input[at] ?? 0) % strays.length);
      for (const [at, path] of names.entries())
        if (at === 0 || chosen[0] === 2) strays[chosen[at]](path, input);
      const readWrite = intact || random.chance(0.7);
      const { value, error } = valueOrError(Failure, () =>
        openSharedState({ from: At.workingDirectory, path: root }, readWrite),
      );
      assert.deepEqual(fs.readdirSync(outside), []);
      if (error) {
        assert.ok(!intact && error.message.includes('.netfs-cluster'), error.message);
        return 'refused';
      }
      const { livenessLock } = value.cluster;
      if (!livenessLock) return assert.ok(!readWrite);
      checkLivenessLock(livenessLock);
      const opened = [value.journalLedgersFd, value.mountLedgersFd, livenessLock.fd];
      assert.deepEqual(
        opened.map((fd) => fs.readlinkSync(`/proc/self/fd/${fd}`)),
        names.slice(1),
      );
      for (const fd of [...opened, livenessLock.testFd]) fs.closeSync(fd);
      return 'accepted';
    },
  };
}

export async function cachedBlocks({ dir, random }) {
  const cache = new DiskCache(dir, 2 ** 24, {
    warn: (message) => assert.match(message, /has damaged blocks/),
  });
  const blocks = [0, 1, 300, 5000].map((length) => ({
    key: random.bytes(16).toString('hex'),
    stamp: `${length}.7`,
    data: random.bytes(length),
  }));
  await cache.open();
  for (const block of blocks) cache.store(block.key, block);
  await cache.flush();
  const names = fs.readdirSync(dir, { recursive: true });
  const files = blocks.map(({ key }) =>
    join(
      dir,
      names.find((name) => name.includes(key)),
    ),
  );
  return {
    samples: files.map((file) => fs.readFileSync(file)),
    async check(input, { index, intact, random }) {
      const block = blocks[index];
      (!intact && random.chance(0.01) ? writeSparse : fs.writeFileSync)(files[index], input);
      const loaded = await cache.load(block.key);
      if (intact || loaded) assert.deepEqual([loaded.data, loaded.stamp], [block.data, block.stamp]);
      cache.store(block.key, block);
      await cache.flush();
      assert.deepEqual((await cache.load(block.key)).data, block.data);
      return loaded ? 'hit' : 'miss';
    },
  };
}

export function fstab() {
  const bytes = (text) => Buffer.from(text).toString('latin1');
  const lines = {
    '/mnt/data': 'UUID=0a1b /mnt/data ext4 defaults,nofail 0 2',
    '/mnt/my disk': '  LABEL=my\\040disk\t/mnt/my\\040disk/\tvfat  ro 0 0',
    // The second byte of à is a no-break space in Latin-1.
    [bytes('/mnt/voilà')]: '/dev/sda1 /mnt/voilà btrfs subvol=a 0 0',
    '/mnt/label': 'LABEL=déjà /mnt/label xfs defaults 0 0',
  };
  const table = `# <device> /mnt/comment\n/dev/a /mnt/\\000 xfs\n/dev/b /mnt/\\777 xfs\n/swapfile none swap sw 0 0\n${Object.values(lines).join('\n')}\n`;
  return {
    samples: [Buffer.from(table)],
    check(input, { intact }) {
      const found = parseFstab(`${input.toString('latin1')}\n/dev/sdz /mnt/last ext4\n`);
      if (intact) assert.deepEqual(found.slice(0, -1), Object.keys(lines));
      assert.equal(found.at(-1), '/mnt/last');
      // Each must be a path that a system call can take.
      for (const path of found)
        assert.ok(isAbsolute(path) && !/[\0\u0100-\uffff]/.test(path), JSON.stringify(path));
      return found.length > Object.keys(lines).length ? 'whole' : 'partial';
    },
  };
}
