// Changes that no event of the server's reports.
import assert from 'node:assert/strict';
import { statSync } from 'node:fs';
import { describe, test } from 'node:test';
import {
  defer,
  eventually,
  forceUnmountBeneath,
  mountAt,
  mountClient,
  shell,
  pollUntil,
  start,
  tempDir,
  withLimits,
  within,
} from '../../support/index.mjs';
import {
  assertHears,
  inotifywait,
  reportOf,
  untilWatched,
  watchStatus,
  watchedMount,
  watchesOf,
} from './rig.mjs';

const FILES =
  'mkdir d old; for name in same written mode gone moved saved own d/file old/file; do echo text > $name; done';
const CHANGES = `echo more >> written; chmod 600 mode; mv moved d/arrived; echo new > t; mv t saved
  echo text > new; mkdir e; rm gone; rm -r old`;
const EVENTS = [
  ...['MODIFY ./written', 'CLOSE_WRITE ./written', 'ATTRIB ./mode', 'DELETE ./gone'],
  ...['MOVED_FROM ./moved', 'MOVED_TO ./d/arrived'],
  ...['DELETE ./saved', 'CREATE ./saved', 'MODIFY ./saved', 'CLOSE_WRITE ./saved'],
  ...['CREATE ./new', 'MODIFY ./new', 'CLOSE_WRITE ./new', 'CREATE,ISDIR ./e'],
  ...['DELETE ./old/file', 'DELETE_SELF ./old/', 'DELETE,ISDIR ./old'],
];

describe('watchers', { concurrency: 2 }, () => {
  test('hear what changed while the server was down, and nothing else', async (t) => {
    const rig = await watchedMount(t, FILES);
    const watcher = await rig.watch(['-r', '.']);
    await rig.onMount('echo more >> own');
    const own = ['MODIFY ./own', 'CLOSE_WRITE ./own'];
    await rig.server.kill();
    await rig.onServer(CHANGES);
    await rig.server.start();
    await assertHears(watcher, EVENTS);
    await rig.onServer('mkfifo d/last');
    await assertHears(watcher, ['CREATE ./d/last']);
    assert.deepEqual(watcher.events().sort(), [...own, ...EVENTS, 'CREATE ./d/last'].sort());
  });

  test('hear of a close that was missed, though they had heard of the last write', async (t) => {
    const rig = await watchedMount(t);
    const watcher = await rig.watch(['.']);
    const writer = start(t, 'bash', ['-c', 'exec > file; echo text; read -r'], { cwd: rig.server.root });
    await assertHears(watcher, ['MODIFY ./file']);
    await rig.server.kill();
    await writer.kill();
    await rig.server.start();
    await assertHears(watcher, ['CLOSE_WRITE ./file']);
  });

  test('hear what changed while the client slept', async (t) => {
    const rig = await watchedMount(t, FILES, { env: withLimits({ graceMs: 200 }) });
    const watcher = await rig.watch(['-r', '.']);
    const ofFile = await inotifywait(t, rig.mount.path, ['saved']);
    await untilWatched(rig.mount, 4);
    rig.relay.refuse();
    rig.relay.cut();
    await eventually(() => assert.match(rig.server.output, /come back/));
    await rig.onServer(CHANGES);
    rig.relay.resume();
    await assertHears(watcher, EVENTS);
    await assertHears(ofFile, ['DELETE_SELF saved']);
  });

  test('hear what changed while inotify overflowed on the server', async (t) => {
    const rig = await watchedMount(t, `${FILES}; touch a b`);
    const watcher = await rig.watch(['-r', '.']);
    const [worker] = rig.server.workerPids();
    process.kill(worker, 'SIGSTOP');
    await rig
      .onServer(
        `for n in $(seq $(cat /proc/sys/fs/inotify/max_queued_events)); do : >> a; : >> b; done; ${CHANGES}`,
      )
      .finally(() => process.kill(worker, 'SIGCONT'));
    await assertHears(watcher, EVENTS);
  });

  test("go on hearing after a silence longer than the server's leases, which takes no requests", async (t) => {
    const env = withLimits({ watchedAgeMs: 1200, renewalMs: 100, leaseSlackMs: 100 });
    const rig = await watchedMount(t, FILES, { env, clientEnv: env });
    const watcher = await rig.watch(['d', 'written']);
    const other = await mountClient(t, rig.server, { env });
    const [worker] = rig.server.workerPids();
    const isLeased = () => watchesOf(worker).includes(statSync(rig.onDisk('old')).ino.toString(16));
    async function outlastLease() {
      await shell('ls old', { cwd: other.path });
      await pollUntil('the end of a lease that nobody pins', () => !isLeased());
    }
    await outlastLease();
    const { requests } = await reportOf(rig.mount);
    // Nobody watches it, so the client searches for watches once more.
    await rig.onServer('touch same');
    await outlastLease();
    assert.equal((await reportOf(rig.mount)).requests, requests);
    await rig.onServer('rm d/file; echo more >> written');
    await assertHears(watcher, ['DELETE d/file', 'MODIFY written']);
  });

  test('hear of 10,000 new files, while other calls go on', async (t) => {
    const rig = await watchedMount(t, `${FILES}; mkdir many`);
    const watcher = await rig.watch(['many']);
    await rig.onServer('cd many; for n in $(seq 10000); do echo $n > $n; done');
    const heard = (kind) => new Set(watcher.stdout.match(new RegExp(`^${kind}.*`, 'gm'))).size;
    await within(5000, 'other calls', rig.onMount('cat d/file; echo text > d/new; ls d'));
    await eventually(() => assert.deepEqual([heard('CREATE'), heard('CLOSE_WRITE')], [10_000, 10_000]), {
      timeoutMs: 120_000,
      intervalMs: 100,
    });
  });

  test('hear by polling where the server cannot see every change, and status says so', async (t) => {
    const [behind, root] = [tempDir(t), tempDir(t)];
    // Like a network file system, it raises no event for a change behind it.
    start(t, 'bindfs', ['-f', '--no-allow-other', behind, root]);
    defer(t, () => forceUnmountBeneath(root));
    await pollUntil('bindfs', () => mountAt(root));
    const rig = await watchedMount(t, '', { root });
    const watcher = await rig.watch(['.']);
    await eventually(async () => assert.equal((await watchStatus(rig.mount)).polled, 1));
    await rig.onServer(`mkdir ${behind}/new`);
    await assertHears(watcher, ['CREATE,ISDIR ./new']);
  });
});
