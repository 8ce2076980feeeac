// On a user's own mount, /proc does not show the watches of a program that is not dumpable.
import assert from 'node:assert/strict';
import { chownSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { desktopOf } from '../../support/desktop.mjs';
import {
  account,
  checkout,
  eventually,
  mountClient,
  needsRoot,
  pollUntil,
  shell,
  start,
  startServer,
  tempDir,
  withLimits,
} from '../../support/index.mjs';
import { untilWatched, watchStatus, watchesOf } from './rig.mjs';

/** Watches its first argument, after opening any others, and prints the name in each IN_CLOSE_WRITE. */
const VAULT = `
import ctypes, os, sys
libc = ctypes.CDLL(None)
PR_SET_DUMPABLE, PR_SET_NAME, IN_CLOSE_WRITE = 4, 15, 8
assert libc.prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0 and libc.prctl(PR_SET_NAME, b'vault\\x1b[2J', 0, 0, 0) == 0
for path in sys.argv[2:]: open(path).read()
events = libc.inotify_init()
assert libc.inotify_add_watch(events, sys.argv[1].encode(), IN_CLOSE_WRITE) > 0
print('watching', flush=True)
while True: print('saved', os.read(events, 32)[16:].rstrip(b'\\0').decode(), flush=True)`;
const env = withLimits({ watchedAgeMs: 1200, leaseSlackMs: 100 });
const NAME = 'vault?[2J';

async function usersMount(t, script, serverOptions) {
  const user = account('bin');
  const server = await startServer(t, serverOptions);
  const onServer = (commands) => shell(commands, { cwd: server.root });
  await onServer(`mkdir -p unused/below; ${script}`);
  const path = tempDir(t);
  chownSync(path, user.uid, user.gid);
  const { commands, asUser } = await desktopOf(t, user);
  const limits = withLimits({ presumedWatches: 4 });
  const mount = await mountClient(t, server, {
    path,
    command: join(commands, 'netfs_client'),
    ...asUser,
    env: { ...asUser.env, ...limits, NODE_OPTIONS: limits.NODE_OPTIONS.replace(checkout, commands) },
  });
  const onMount = (line) => shell(line, { cwd: path, ...asUser });
  const status = () => watchStatus(mount);
  async function startVault(...args) {
    const vault = start(t, 'python3', ['-c', VAULT, ...args], { cwd: path, ...asUser });
    await pollUntil('its watch', () => vault.stdout.includes('watching'));
    await pollUntil('its name', async () => (await status()).hiddenPrograms?.includes(NAME), {
      timeoutMs: 30_000,
    });
    await untilWatched(mount, 0);
    return vault;
  }
  /** Another mount takes a lease that nobody pins. */
  async function outlastLease() {
    const probe = await mountClient(t, server);
    const ino = statSync(join(server.root, 'unused/below')).ino.toString(16);
    await shell('ls unused/below', { cwd: probe.path });
    await pollUntil('the end of a lease', () => !watchesOf(server.workerPids()[0]).includes(ino));
  }
  return { outlastLease, onServer, status, startVault, onMount };
}

describe('a program that hides its watches', { concurrency: 2, ...needsRoot }, () => {
  test("hears of changes, also after the server's leases have ended, and status names it", async (t) => {
    const rig = await usersMount(t, 'mkdir keys', { env });
    const vault = await rig.startVault('keys');
    await rig.onServer('echo secret > keys/first');
    await pollUntil('the event', () => vault.stdout.includes('saved first'));
    await rig.outlastLease();
    await rig.onServer('echo secret > keys/second');
    await pollUntil('the event', () => vault.stdout.includes('saved second'));
    assert.equal((await rig.status()).problem, null);

    await vault.kill();
    // A new directory makes the client search at once.
    await rig.onServer('mkdir new');
    await eventually(async () => assert.equal((await rig.status()).hiddenPrograms, undefined));
  });

  test('hears of a file that it has opened, and status warns, when too many directories are in use', async (t) => {
    const rig = await usersMount(t, 'mkdir -p $(seq 10) z/keys; echo secret > z/keys/db', { env });
    await rig.onMount('ls -l');
    const vault = await rig.startVault('z/keys', 'z/keys/db');
    assert.match((await rig.status()).problem, /may miss changes to files that they have not opened/);
    await rig.outlastLease();
    await rig.onServer('echo more >> z/keys/db');
    await pollUntil('the event', () => vault.stdout.includes('saved db'));
  });
});
