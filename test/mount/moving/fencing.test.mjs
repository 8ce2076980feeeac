// Two servers of one cluster, on a local directory. test/system/cluster has them on GlusterFS.
import assert from 'node:assert/strict';
import {
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { UNREPEATABLE } from '../faults/changes-in-flight.mjs';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  eventually,
  fails,
  makeKey,
  mountClient,
  pollUntil,
  run,
  seededRandom,
  shell,
  startServer,
  statusOf,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';
import { localCluster, mountAny, stopper, untilAt } from './rig.mjs';

const signalWorkers = ({ server }, signal) => server.workerPids().forEach((pid) => process.kill(pid, signal));

const untilSessionEnds = ({ server }) =>
  eventually(async () => assert.deepEqual((await statusOf(server)).clients, []));

describe('a cluster', { concurrency: 2 }, () => {
  test('finishes a copy at another server, where open files work and locks can be taken again', async (t) => {
    const { mount, sys, used, other, onDisk } = await localCluster(t);
    const [data, source] = [seededRandom(1).bytes(32 << 20), join(tempDir(t), 'source')];
    writeFileSync(source, data);
    const [open, locked] = [
      await sys.open(mount.at('open'), 'O_RDWR|O_CREAT'),
      await sys.open(mount.at('locked'), 'O_RDWR|O_CREAT'),
    ];
    await TRY_LOCK.flock(sys, locked);
    const copy = run('cp', [source, mount.at('copy')], { timeoutMs: 120_000 });
    copy.catch(() => {});
    await pollUntil('the copy to start', () => used.relay.counts().bytesUp > 2 << 20, { intervalMs: 1 });
    used.relay.stall();
    assert.ok(used.relay.counts().bytesUp < data.length, 'the copy must still be under way');
    await copy;
    await untilAt(mount, other.relay);
    assert.ok(readFileSync(onDisk('copy')).equals(data));
    await sys.pwrite(open, 'text', 0).then(() => sys.fsync(open));
    await fails('EIO', sys.pwrite(locked, 'text', 0));
    // The server that was left lets the lock go at once, and not after its grace time.
    const again = await sys.open(mount.at('locked'), 'O_RDWR');
    await eventually(() => TRY_LOCK.flock(sys, again));
  });

  const DELAYS = {
    'in the network': [({ relay }) => relay.stall(), ({ relay }) => relay.resume()],
    'in a stopped server': [
      (used) => signalWorkers(used, 'SIGSTOP'),
      (used) => signalWorkers(used, 'SIGCONT'),
    ],
  };
  const CHANGES = {
    write: (sys, fd) => sys.pwrite(fd, 'old', 0).then(() => sys.fsync(fd)),
    truncation: (sys, fd) => sys.ftruncate(fd, 0),
  };
  for (const [where, [delay, release]] of Object.entries(DELAYS)) {
    for (const [name, change] of Object.entries(CHANGES)) {
      test(`lets no ${name} that was delayed ${where} land on a newer write`, async (t) => {
        const { mount, sys, used, onDisk } = await localCluster(t);
        const fd = await sys.open(mount.at('file'), 'O_RDWR|O_CREAT');
        // Between two changes, the server holds no lock on the ledger.
        await sys.fsync(fd);
        delay(used);
        try {
          await change(sys, fd);
          await sys.pwrite(fd, 'new', 0).then(() => sys.fsync(fd));
        } finally {
          release(used);
        }
        await untilSessionEnds(used);
        assert.equal(readFileSync(onDisk('file'), 'utf8'), 'new');
      });
    }
  }

  test('refuses every change of a session whose ledger a later one has claimed', async (t) => {
    const root = tempDir(t);
    writeFileSync(join(root, 'file'), 'new');
    const options = { root, readWrite: true, flags: ['--cluster=team'] };
    const servers = [await startServer(t, options), await startServer(t, options)];
    const REQUESTS = {
      write: { handle: 1, data: Buffer.from('old') },
      allocate: { handle: 1, length: 100 },
      copy: { from: 1, handle: 1, offset: 1, length: 1 },
      setattr: { target: at('file'), size: 0 },
      open: { target: at('file'), handle: 2, flags: 6 },
      unlink: { dir: at(''), name: 'file' },
    };
    for (const [name, request] of Object.entries(REQUESTS)) {
      const [earlier, later] = [await connectRaw(t, servers[0]), await connectRaw(t, servers[1])];
      const ledger = name.padEnd(16);
      await earlier.call('claim', { ledger, epoch: 1, isNew: true });
      await earlier.call('open', { target: at('file'), handle: 1, flags: 3 });
      await later.call('claim', { ledger, epoch: 2 });
      await assert.rejects(earlier.call(name, request), /closed the connection/, name);
      assert.equal(readFileSync(join(root, 'file'), 'utf8'), 'new', name);
    }
  });

  test('fails changes, and says why, while the old server hangs in the middle of one', async (t) => {
    const stop = stopper(t);
    const { mount, sys, used, onDisk } = await localCluster(t, { env: stop.env, flags: ['--timeout=5'] });
    writeFileSync(onDisk('file'), 'text');
    stop.arm('before', 'SIGSTOP');
    try {
      await fails('EIO', sys.mkdir(mount.at('first')));
      assert.match((await statusOf(mount)).linkProblem, /stop that server if it hangs/);
      assert.equal(await sys.readFile(mount.at('file')), 'text');
    } finally {
      signalWorkers(used, 'SIGKILL');
    }
    await sys.mkdir(mount.at('second'));
    assert.equal((await statusOf(mount)).linkProblem, null);
    assert.equal(existsSync(onDisk('first')), false);
  });

  test('settles at one server what another was killed in', async (t) => {
    const stop = stopper(t);
    const { mount, sys, used, other, onDisk } = await localCluster(t, { env: stop.env });
    let [from, to] = [used, other];
    for (const [name, { prepare, make, isDone }] of Object.entries(UNREPEATABLE)) {
      prepare?.(onDisk(name));
      await eventually(async () => prepare && assert.ok(await sys.lstat(mount.at(name))));
      from.relay.refuse();
      stop.arm('after', 'SIGKILL');
      await make(sys, mount.at(name));
      assert.ok(isDone(onDisk(name)), name);
      await untilAt(mount, to.relay);
      from.relay.resume();
      [from, to] = [to, from];
    }
  });

  test("delivers write-back's backlog once, through another server", async (t) => {
    const { mount, used, onDisk } = await localCluster(t, { flags: ['--write-back'] });
    await shell('mkdir dir; echo 0 > dir/log; sync dir', { cwd: mount.path });
    used.relay.stall(['down']);
    await shell('for n in 1 2 3; do echo $n >> dir/log; done; sync dir', { cwd: mount.path });
    assert.equal(readFileSync(onDisk('dir/log'), 'utf8'), '0\n1\n2\n3\n');
    const script = 'mkdir dir/before dir/.netfs-cluster dir/after; sync dir';
    await assert.rejects(shell(script, { cwd: mount.path }));
    assert.deepEqual(readdirSync(onDisk('dir')), ['after', 'before', 'log']);
  });

  test('keeps its own directory from clients, and makes it anew if it is removed', async (t) => {
    const { mount, sys, root, used, other } = await localCluster(t);
    assert.deepEqual(readdirSync(root), ['.netfs-cluster']);
    assert.equal(await shell('ls -A', { cwd: mount.path }), '');
    await fails('ENOENT', sys.lstat(mount.at('.netfs-cluster')));
    await fails('EPERM', sys.mkdir(mount.at('.netfs-cluster')));
    rmSync(join(root, '.netfs-cluster'), { recursive: true, maxRetries: 5 });
    for (const { server } of [used, other])
      await pollUntil('a new worker', () => server.output.includes('starting another'));
    await eventually(() => shell('mkdir -p dir', { cwd: mount.path }));
    assert.deepEqual(readdirSync(root), ['.netfs-cluster', 'dir']);
  });

  test('writes nothing while it is read-only, and starts to when the switch is flipped', async (t) => {
    const root = tempDir(t);
    const server = await startServer(t, { root, config: { cluster: 'team' } });
    const mount = await mountClient(t, server);
    await assert.rejects(shell('mkdir dir', { cwd: mount.path }), /Read-only/);
    assert.deepEqual(readdirSync(root), []);
    server.reload({ cluster: 'team', readWrite: true });
    await eventually(() => shell('mkdir dir', { cwd: mount.path }));
    assert.equal(readdirSync(join(root, '.netfs-cluster/ledgers')).length, 1);
  });

  test('spreads its clients', async (t) => {
    const { keyFile, used, other } = await localCluster(t);
    // The chance that all go to the first is one in a million.
    for (let count = 0; count < 20 && (await statusOf(other.server)).clients.length === 0; count++)
      await (await mountAny(t, [used.relay, other.relay], { keyFile })).sys.kill();
    assert.equal((await statusOf(other.server)).clients.length, 1);
  });

  test('can share its devices, so that one invitation and one revocation hold at every server', async (t) => {
    const [root, keyFile, devices, home] = [
      tempDir(t),
      await makeKey(t),
      join(tempDir(t), 'devices'),
      tempDir(t),
    ];
    mkdirSync(devices);
    const servers = [];
    for (let count = 0; count < 2; count++) {
      const server = await startServer(t, { root, config: { root, keyFile, cluster: 'team' } });
      symlinkSync(devices, server.configFile.replace(/toml$/, 'devices'));
      servers.push(server);
    }
    const [first, second] = servers;
    const { stdout } = await run(toolCommand, ['invite', 'laptop', `--config=${first.configFile}`]);
    await run(toolCommand, [
      'join',
      /netfs:\/\/\S+/.exec(stdout)[0],
      join(home, 'pi'),
      `--config=${home}/pi.toml`,
    ]);
    const mount = await mountClient(t, second, { keyFile: join(home, 'pi.key') });
    assert.equal((await statusOf(second)).clients[0].device, 'laptop');
    await run(toolCommand, ['revoke', 'laptop', `--config=${first.configFile}`]);
    await eventually(async () => assert.match((await statusOf(mount)).linkProblem, /has been revoked/));
  });
});
