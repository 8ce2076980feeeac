// Stores conflicts as a client does.
import { lstatSync, readFileSync, readdirSync } from 'node:fs';
import { Refusals } from '../../dist/client/changes/write-back/refusals.js';
import { StateDirectory } from '../../dist/client/journal/state-directory.js';
import { systemClock } from '../../dist/platform/clock.js';

export const MTIME = { seconds: 1_700_000_000n, nanoseconds: 123_456_789 };

const entry = (path, mode, rest) => ({ path, mode, mtime: MTIME, link: '', parts: [], ...rest });

export const file = (path, content, mode = 0o644) =>
  entry(path, 0o100000 | mode, { parts: [{ offset: 0, data: Buffer.from(content) }] });
export const directory = (path, mode = 0o755) => entry(path, 0o040000 | mode);
export const symlink = (path, link) => entry(path, 0o120777, { link });

export function openRefusals(stateDir, mountPoint, { account, root } = {}) {
  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const owner = account ?? { uid: process.getuid(), gid: process.getgid() };
  const refusals = new Refusals(new StateDirectory(stateDir, owner, log, false, root), systemClock, log);
  refusals.recall(mountPoint);
  return refusals;
}

/** The tree at `from`, as the files of a conflict at `path`. */
export function* treeOf(from, path) {
  const stats = lstatSync(from);
  yield stats.isDirectory() ? directory(path) : file(path, readFileSync(from), stats.mode & 0o777);
  if (stats.isDirectory())
    for (const name of readdirSync(from)) yield* treeOf(`${from}/${name}`, `${path}/${name}`);
}
