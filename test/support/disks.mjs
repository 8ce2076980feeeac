// Real disks for a test's server: in memory, on a loop device, and exFAT through FUSE.
import { mkdirSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defer } from './cleanup.mjs';
import { forceUnmountBeneath, mountAt } from './mount-table.mjs';
import { pollUntil } from './poll.mjs';
import { run, start } from './process.mjs';
import { tempDir } from './temp-dir.mjs';

/** EXT4_IOC_SHUTDOWN, with EXT4_GOING_FLAGS_NOLOGFLUSH. */
const SHUT_DOWN_UNFLUSHED =
  'import fcntl, os, struct, sys; fcntl.ioctl(os.open(sys.argv[1], os.O_RDONLY), 0x8004587D, struct.pack("I", 2))';

/** Each of these mounts inside a temporary directory, whose cleanup unmounts it. */
export async function mountTmpfs(path, options = 'size=1m') {
  mkdirSync(path, { recursive: true });
  await run('mount', ['-t', 'tmpfs', '-o', options, 'tmpfs', path]);
}

async function makeImage(scope, mkfs, ...options) {
  const image = join(tempDir(scope), 'disk');
  writeFileSync(image, '');
  truncateSync(image, 64 << 20);
  await run(mkfs, [...options, image]);
  return image;
}

/** While it is frozen, every change to it waits. */
export async function mountExt4(scope, path, options = 'defaults', mkfsOptions = []) {
  mkdirSync(path, { recursive: true });
  const image = await makeImage(scope, 'mkfs.ext4', '-q', ...mkfsOptions);
  const mount = () => run('mount', ['-o', `loop,${options}`, image, path]);
  await mount();
  const thaw = () => run('fsfreeze', ['-u', path], { check: false });
  return {
    async freeze(testScope) {
      defer(testScope, thaw);
      await run('fsfreeze', ['-f', path]);
    },
    thaw,
    /** The disk loses all that was not synced. `endUsers` must close its files, so that it can be mounted again. */
    async cutPower(endUsers) {
      await run('python3', ['-c', SHUT_DOWN_UNFLUSHED, path]);
      await endUsers();
      await run('umount', [path]);
      await mount();
    },
  };
}

/** While it is stalled, every call that reaches it waits, as on a disk that spins up. */
export async function mountExfat(scope, path) {
  mkdirSync(path, { recursive: true });
  const device = (
    await run('losetup', ['--find', '--show', await makeImage(scope, 'mkfs.exfat')])
  ).stdout.trim();
  defer(scope, () => run('losetup', ['--detach', device]));
  const driver = start(scope, 'mount.exfat-fuse', ['-d', device, path]);
  defer(scope, () => forceUnmountBeneath(path));
  await pollUntil('the exFAT disk', () => mountAt(path));
  const wake = () => driver.signal('SIGCONT');
  return {
    stall(testScope) {
      defer(testScope, wake);
      driver.signal('SIGSTOP');
    },
    wake,
  };
}
