// Compares what a mount shows with the server's disk.
import assert from 'node:assert/strict';
import { eventually } from '../../support/index.mjs';

/** Far below the 30 s after which a cache gives up by itself, and far above a busy machine's delays. */
export const SOON = { timeoutMs: 4000 };

/**
 * Names, attributes and contents beneath `root`, through separate lookups, listings and reads. Also
 * asks for each of `probes`, which need not exist, so that the mount has misses cached.
 */
export async function viewOf(sys, root, probes = []) {
  const view = {};
  async function visit(path) {
    const { type, mode, nlink, size, ino, mtime } = await sys.lstat(`${root}/${path}`);
    view[path] = { type, mode, nlink, size, ino, mtime };
    if (type === 'file') view[path].contents = await sys.readFile(`${root}/${path}`);
    if (type === 'symlink') view[path].target = await sys.readlink(`${root}/${path}`);
    if (type === 'directory')
      for (const name of await sys.listdir(`${root}/${path}`)) await visit(`${path}/${name}`);
  }
  // First, as a listing would refresh what the kernel holds for these names.
  for (const probe of probes) {
    view[`probe ${probe}`] = await sys.lstat(`${root}/${probe}`).then(
      ({ ino, mode, size }) => ({ ino, mode, size }),
      ({ code }) => code,
    );
  }
  await visit('.');
  return view;
}

/** Waits until `directory` looks the same through the rig's mount as on the disk. */
export async function catchesUp({ sys, mounted, onDisk }, directory = '', probes = []) {
  const expected = await viewOf(sys, onDisk(directory), probes);
  await eventually(
    async () => assert.deepEqual(await viewOf(sys, mounted(directory), probes), expected),
    SOON,
  );
  return expected;
}
