// Each release's client works with this server and the reverse, on that release's settings and key file.
import assert from 'node:assert/strict';
import { readFileSync, renameSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { putToSleep } from '../../mount/faults/sleeper.mjs';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  defer,
  eventually,
  fails,
  forceUnmountBeneath,
  freePort,
  mountAt,
  pollUntil,
  run,
  shell,
  start,
  startSyscalls,
  statusOf,
  tempDir,
  withLimits,
} from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { assertHears, inotifywait, watchStatus } from '../../mount/watch/rig.mjs';
import { CURRENT, RELEASES, buildRelease } from './releases.mjs';

const WORK = `
  cp -a /usr/share/zoneinfo/Europe tree; diff -r --no-dereference /usr/share/zoneinfo/Europe tree
  (umask 027; mkdir masked; touch masked/file); test "$(stat -c %a masked masked/file | xargs)" = '750 640'
  git init -q .; git add .; git -c user.name=a -c user.email=a@b commit -qm first; git fsck --no-progress
  sed -i s/^/x/ masked/file; setfattr -n user.note -v text masked/file; getfattr -n user.note masked/file
  head -c 3M /dev/urandom > large; cp large copy; cmp large copy; cp /bin/true program; ./program
  sqlite3 db 'create table t(n); insert into t values (1); pragma integrity_check'`;

/** The release's own sample, with these keys set. */
function settingsFrom(release, role, dir, settings) {
  const lines = readFileSync(join(release.dir, `etc/${role}.toml`), 'utf8').split('\n');
  const kept = lines.filter((line) => !(line.split(' ')[0] in settings));
  const added = Object.entries(settings).map(([key, value]) => `${key} = ${JSON.stringify(value)}`);
  const file = join(dir, `${role}.toml`);
  writeFileSync(file, [...kept, ...added].join('\n'));
  return file;
}

async function startPair(t, release, { serverSide, clientSide, env, flags = [], megabitsPerSecond }) {
  const [dir, root, path, port] = [tempDir(t), tempDir(t), tempDir(t), await freePort()];
  const shared = { keyFile: join(dir, 'key'), user: process.getuid() };
  await run(release.tool, ['keygen', shared.keyFile]);
  const serverFile = settingsFrom(release, 'server', dir, {
    ...shared,
    root,
    port,
    listen: '127.0.0.1',
    readWrite: true,
    workers: 1,
  });
  const serve = async ({ server: command }) => {
    const server = start(t, command, [`--config=${serverFile}`], { env });
    await pollUntil('the server', () => server.output.includes('serving '), { timeoutMs: 20_000 });
    return server;
  };
  const server = await serve(serverSide);
  const relay = await relayTo(t, { port }, { roundTripMs: 2, megabitsPerSecond });
  const clientFile = settingsFrom(release, 'client', dir, {
    ...shared,
    server: '127.0.0.1',
    port: relay.port,
    mountPoint: path,
  });
  await run(CURRENT.tool, ['check', serverFile, clientFile]);
  const client = start(t, clientSide.client, ['-f', `--config=${clientFile}`, ...flags]);
  defer(t, () => client.stop().finally(() => forceUnmountBeneath(path)));
  await pollUntil('the mount', () => mountAt(path) && client.output.includes('mounted '), {
    timeoutMs: 20_000,
  });
  const [sys, local] = [await startSyscalls(t, path), await startSyscalls(t, root)];
  return { root, path, server, serve, relay, mount: { process: client }, sys, local };
}

for (const { commit, lacks } of RELEASES) {
  describe(`release ${commit}`, { concurrency: 2 }, () => {
    let release;
    before(async () => (release = await buildRelease(commit)));

    for (const role of ['client', 'server']) {
      const sides = () =>
        role === 'client'
          ? { serverSide: CURRENT, clientSide: release }
          : { serverSide: release, clientSide: CURRENT };

      test(`as the ${role}: real programs work, and changes are pushed`, async (t) => {
        const { root, path, sys } = await startPair(t, release, sides());
        await shell(WORK, { cwd: path, timeoutMs: 120_000 });
        await run('diff', ['-r', '--no-dereference', root, path]);
        await sys.listdir('.');
        writeFileSync(join(root, 'pushed'), 'text');
        renameSync(join(root, 'pushed'), join(root, 'copy'));
        await eventually(async () => assert.equal(await sys.readFile('copy'), 'text'), { timeoutMs: 5000 });
      });

      test(`as the ${role}: a large file that is saved anew on either side arrives whole`, async (t) => {
        const flags = role === 'server' ? [`--cache-dir=${tempDir(t)}`] : [];
        const { root, path, mount } = await startPair(t, release, {
          ...sides(),
          flags,
          megabitsPerSecond: 200,
        });
        const env = { ROOT: root, NEW: join(tempDir(t), 'new') };
        const script = `
          head -c 1500000 /dev/urandom > $ROOT/big; until cmp -s big $ROOT/big; do sleep 0.05; done
          (echo here; cat big) > $NEW; cat $NEW > big; cmp $NEW $ROOT/big
          (echo there; cat $NEW) > $ROOT/big; flock big cmp big $ROOT/big`;
        await shell(script, { cwd: path, env, timeoutMs: 60_000 });
        assert.equal((await statusOf(mount.process)).missingFeatures.includes('deltas'), role === 'server');
      });

      test(`as the ${role}: a cut keeps locks, and the server can be swapped for the other`, async (t) => {
        const { server, serve, relay, sys, local } = await startPair(t, release, sides());
        const [locked, log] = [
          await sys.open('locked', 'O_RDWR|O_CREAT'),
          await sys.open('log', 'O_WRONLY|O_CREAT|O_APPEND'),
        ];
        for (const lock of Object.values(TRY_LOCK)) await lock(sys, locked);
        relay.cut();
        await sys.write(log, 'one ');
        await sys.fsync(log);
        for (const lock of Object.values(TRY_LOCK))
          await fails('EAGAIN', lock(local, await local.open('locked', 'O_RDWR')));
        await server.stop();
        await sys.write(log, 'two');
        const making = sys.mkdir('made', 0o755);
        await serve(role === 'client' ? release : CURRENT);
        await making;
        await sys.close(log);
        assert.equal(await local.readFile('log'), 'one two');
      });

      test(`as the ${role}: each release's status reads the other's processes`, async (t) => {
        const { root, path } = await startPair(t, release, sides());
        const [before, now] = await Promise.all(
          [release, CURRENT].map(async ({ tool }) => {
            const { servers, mounts } = JSON.parse((await run(tool, ['status', '--json'])).stdout);
            return [
              servers.find((each) => each.root === root),
              mounts.find((each) => each.mountPoint === path),
            ];
          }),
        );
        for (const side of [0, 1])
          for (const key of Object.keys(before[side])) assert.ok(key in now[side], key);
        assert.equal(now[1].missingFeatures.includes('acls'), role === 'server' && lacks.includes('acls'));
      });
    }

    test('its server works with every newer setting of the client, and status says what it lacks', async (t) => {
      const flags = [
        '--write-back',
        `--state-dir=${tempDir(t)}`,
        `--cache-dir=${tempDir(t)}`,
        '--offline-reads',
      ];
      const { root, path, mount } = await startPair(t, release, {
        serverSide: release,
        clientSide: CURRENT,
        flags,
      });
      await shell(WORK, { cwd: path, timeoutMs: 120_000 });
      await run('diff', ['-r', '--no-dereference', root, path]);
      await run(CURRENT.tool, ['sync', path]);
      const { missingFeatures, writeBack } = await statusOf(mount.process);
      assert.equal(missingFeatures.includes('writeBack'), lacks.includes('writeBack'));
      assert.equal(writeBack.delivered === 0, lacks.includes('writeBack'));
      const pinned = await run(CURRENT.tool, ['pin', path], { check: false });
      assert.equal(/the server lacks what pins need: upgrade it/.test(pinned.stderr), lacks.includes('pins'));
      assert.equal(pinned.status, lacks.includes('pins') ? 1 : 0);
    });

    test('a watcher hears of changes on its server, if need be by polling', async (t) => {
      const { root, path, mount } = await startPair(t, release, { serverSide: release, clientSide: CURRENT });
      const watcher = await inotifywait(t, path, ['.']);
      await eventually(async () => {
        const { watched, polled } = await watchStatus(mount.process);
        assert.deepEqual([watched, polled], [1, lacks.includes('watchEvents') ? 1 : 0]);
      });
      writeFileSync(join(root, 'new'), 'text');
      await assertHears(watcher, ['CREATE ./new', 'CLOSE_WRITE ./new']);
      renameSync(join(root, 'new'), join(root, 'moved'));
      await assertHears(watcher, ['MOVED_FROM ./new', 'MOVED_TO ./moved']);
    });

    test('its client keeps a removed file through a sleep, and learns of a lost lock', async (t) => {
      const env = withLimits({ graceMs: 300 });
      const rig = await startPair(t, release, { serverSide: CURRENT, clientSide: release, env });
      const { sys, local, root } = rig;
      const [locked, removed] = [
        await sys.open('locked', 'O_RDWR|O_CREAT'),
        await sys.open('gone', 'O_RDWR|O_CREAT'),
      ];
      await TRY_LOCK.flock(sys, locked);
      unlinkSync(join(root, 'gone'));
      await (
        await putToSleep(rig)
      )();
      for (const fd of [locked, removed]) await sys.write(fd, 'text').then(() => sys.fsync(fd));
      const wake = await putToSleep(rig);
      await TRY_LOCK.flock(local, await local.open('locked', 'O_RDONLY'));
      await wake();
      await fails(
        'EIO',
        sys.write(locked, 'late').then(() => sys.fsync(locked)),
      );
      assert.equal(await local.readFile('locked'), 'text');
    });
  });
}
