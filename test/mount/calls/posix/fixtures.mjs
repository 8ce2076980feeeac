import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

// Ids that need no account: the kernel checks numbers.
export const ALICE = { uid: 61001, gid: 62001 };
export const BOB = { uid: 61002, gid: 62002 };
export const STAFF = 62003;

export const PLAIN_TYPES = ['file', 'directory', 'symlink', 'fifo', 'socket'];
export const ALL_TYPES = [...PLAIN_TYPES, 'block', 'char'];
export const except = (types, ...unwanted) => types.filter((type) => !unwanted.includes(type));

// Reserved for local use, so that these nodes name no real device.
const UNUSED_DEVICE = [60, 1];
// Longer than a tick of the coarsest kernel clock.
const CLOCK_TICK_MS = 12;

export async function create(sys, type, path, mode = 0o755) {
  if (type === 'file') await sys.close(await sys.open(path, 'O_WRONLY|O_CREAT|O_EXCL', mode));
  else if (type === 'directory') await sys.mkdir(path, mode);
  else if (type === 'symlink') await sys.symlink('nowhere', path);
  else await sys.mknod(path, type, mode, UNUSED_DEVICE);
}

/** Creates a node for `owner`, as root. The mode comes last, as chown would clear setuid. */
export async function createFor(root, owner, type, path, mode = 0o755) {
  await create(root, type, path);
  await root.lchown(path, owner.uid, owner.gid);
  if (type !== 'symlink') await root.chmod(path, mode);
}

export const remove = (sys, type, path) => (type === 'directory' ? sys.rmdir(path) : sys.unlink(path));

/** Asserts which of mtime and ctime `action` advances: `{ path: ['ctime'], other: [] }`. */
export async function advancesTimes(sys, expected, action) {
  const paths = Object.keys(expected);
  const times = () => Promise.all(paths.map((path) => sys.lstat(path)));
  const before = await times();
  await sleep(CLOCK_TICK_MS);
  await action();
  const after = await times();
  const changed = (index) => ['mtime', 'ctime'].filter((time) => after[index][time] !== before[index][time]);
  assert.deepEqual(Object.fromEntries(paths.map((path, index) => [path, changed(index)])), expected);
  for (const index of paths.keys()) assert.ok(after[index].ctime >= before[index].ctime, 'ctime went back');
}

/** Asserts that a blocking call has not returned after a while. */
export async function staysBlocked(call) {
  assert.equal(await Promise.race([call.then(() => 'returned'), sleep(60, 'blocked')]), 'blocked');
}
