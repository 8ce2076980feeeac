// Disk images whose device numbers a test chooses, as a reboot would.
import { mkdirSync, rmdirSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defer, pollUntil, run, tempDir } from '../../support/index.mjs';

/** The least that mkfs.xfs takes. The images are sparse. */
const IMAGE_BYTES = 300 << 20;

export async function makeImage(scope, type) {
  const image = join(tempDir(scope), 'disk');
  writeFileSync(image, '');
  truncateSync(image, IMAGE_BYTES);
  await run(`mkfs.${type}`, ['-q', image]);
  return image;
}

/** Each call gives the image another device, since the earlier ones stay attached until the scope ends. */
export async function attach(scope, image) {
  const device = (await run('losetup', ['--find', '--show', image])).stdout.trim();
  defer(scope, () => run('losetup', ['--detach', device]));
  return device;
}

/** At a path inside a temporary directory, whose cleanup unmounts it. */
export async function mountDevice(device, path) {
  mkdirSync(path, { recursive: true });
  await run('blockdev', ['--flushbufs', device]);
  await run('mount', [device, path]);
}

export async function unmount(path) {
  // Any program that looks at every mount keeps it busy for a moment.
  await pollUntil(`the unmount of ${path}`, () => run('umount', [path]));
  // This also ends the copies of the mount in namespaces that other tests have made meanwhile.
  rmdirSync(path);
}
