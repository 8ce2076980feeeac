// An idle mount wakes for little but its heartbeats, and a server that sleeps still notices what concerns it.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { decodeBody } from '../../../dist/protocol/frame.js';
import { CONTROL } from '../../../dist/protocol/messages.js';
import { DeviceStore } from '../../../dist/server/devices/store.js';
import {
  account,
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
import { startMachine, withInotifyLimit } from '../../support/namespaces.mjs';
import { openPaths, wakeUps } from '../../support/process-usage.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';
import { requestTap } from '../../support/request-tap.mjs';
import { sharing } from '../joining/rig.mjs';

const PATIENCE = { timeoutMs: 60_000 };

/** Waits for a stretch in which no count rises by more than its bound. A collection of garbage spoils only one. */
const staysWithin = (ms, bounds) =>
  eventually(async () => {
    const before = bounds.map(([, count]) => count());
    await sleep(ms);
    for (const [index, [name, count, most]] of bounds.entries()) {
      const added = count() - before[index];
      assert.ok(added <= most, `${name}: ${added} in ${ms} ms`);
    }
  }, PATIENCE);

/** After this, only an event can make the supervisor look. */
const untilAsleep = ({ pid }) => staysWithin(700, [['the supervisor', () => wakeUps(pid), 0]]);

/** Other tests' mounts would wake the server, so it gets a mount table of its own. */
async function startQuietMachine(t, script) {
  const [machine, cwd] = [await startMachine(t), tempDir(t)];
  await shell(script, { cwd });
  return {
    machine,
    cwd,
    prefix: machine.prefix.filter((word) => word !== '--net'),
    change: (change) => machine.shell(`cd ${cwd}; ${change}`),
  };
}

const logs = (server, pattern) => eventually(() => assert.match(server.output, pattern));
const SWITCH = /serving what is now at/;

describe('an idle mount', { concurrency: 3, ...needsRoot }, () => {
  test('wakes each end for heartbeats only, also with devices and write-back', async (t) => {
    const { cwd, prefix } = await startQuietMachine(t, 'mkdir export');
    const root = join(cwd, 'export');
    const rig = await sharing(t, { root }, { root, prefix });
    await rig.join(await rig.invite('laptop'));
    const { server, keyFile } = rig;
    const env = withLimits({ renewalMs: 1000 });
    const mount = await mountClient(t, server, { keyFile, env, flags: ['--write-back'] });
    await shell('echo text > file; ls -l', { cwd: mount.path });
    const workers = server.workerPids();
    await staysWithin(4000, [
      ['the supervisor', () => wakeUps(server.pid), 3],
      ['the workers', () => wakeUps(workers[0]) + wakeUps(workers[1]), 11],
      ['the client', () => wakeUps(mount.pid), 10],
    ]);
    const inotifies = openPaths(workers[0]).filter((path) => path === 'anon_inode:inotify');
    assert.equal(inotifies.length, 1, "a worker has inherited the supervisor's");
  });

  test('seldom asks for an echo of its heartbeat', async (t) => {
    const stamps = [];
    const tap = requestTap((frame) => {
      if (frame.type === CONTROL.heartbeat.type) stamps.push(decodeBody(CONTROL.heartbeat.body, frame).stamp);
    });
    await relayedMount(t, { link: { tap } });
    await pollUntil('three in a row without a stamp', () => stamps.join().includes(',0,0,0'), PATIENCE);
  });

  test('leaves the supervisor asleep while files change in the export', async (t) => {
    const { cwd, prefix } = await startQuietMachine(t, 'mkdir export');
    const root = join(cwd, 'export');
    const server = await startServer(t, { root, prefix });
    const churn = 'for n in $(seq 3000); do echo > a; chmod 600 a; mv a b; rm b; sleep 0.02; done';
    start(t, 'sh', ['-c', churn], { cwd: root });
    await untilAsleep(server);
  });

  test('tells systemd of news soon, though it feeds the watchdog seldom', async (t) => {
    const { cwd, prefix, change } = await startQuietMachine(t, 'mkdir export');
    const listen = `
import socket
systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
systemd.bind('notify')
print('listening', flush=True)
for _ in range(1000): print(systemd.recv(4096), flush=True)`;
    const systemd = start(t, 'python3', ['-c', listen], { cwd });
    await pollUntil('the socket', () => systemd.stdout.includes('listening'));
    const env = { NOTIFY_SOCKET: join(cwd, 'notify'), WATCHDOG_USEC: '30000000' };
    await startServer(t, { root: join(cwd, 'export'), prefix, env });
    const reports = () => systemd.stdout.split('WATCHDOG=1').length;
    await staysWithin(4000, [['reports', reports, 0]]);
    const before = reports();
    await pollUntil('the watchdog to be fed', () => reports() > before, PATIENCE);
    await change('rmdir export');
    await pollUntil('the news', () => systemd.stdout.includes('no such directory'), { timeoutMs: 6000 });
  });
});

describe('a sleeping server notices', { concurrency: 3, ...needsRoot }, () => {
  const TREE = 'mkdir -p a/b/export other/b/export spare; ln -s a link; ln -s link chain';
  for (const [what, path, script, expected = SWITCH] of [
    ['a directory above the export that is renamed', 'a/b/export', 'mv a old; mv other a'],
    ['a symlink on the way that is redirected', 'link/b/export', 'ln -sfT other link'],
    ['a symlink behind another that is removed', 'chain/b/export', 'rm link', /no such directory/],
    ['a directory that is renamed over the export', 'a/b/export', 'mv -T spare a/b/export'],
    ['a disk that is mounted above the export', 'a/b/export', 'mount --bind other a'],
  ]) {
    test(what, async (t) => {
      const { cwd, prefix, change } = await startQuietMachine(t, TREE);
      const server = await startServer(t, { root: join(cwd, path), prefix });
      await untilAsleep(server);
      await change(script);
      await logs(server, expected);
    });
  }

  test('the removal of an export that a program is in', async (t) => {
    const { cwd, prefix, change } = await startQuietMachine(t, 'mkdir export');
    const root = join(cwd, 'export');
    start(t, 'sleep', ['120'], { cwd: root });
    const server = await startServer(t, { root, prefix });
    await untilAsleep(server);
    await change('rmdir export');
    await logs(server, /no such directory/);
  });

  test('a disk that is given away some time after it was mounted', async (t) => {
    const { cwd, prefix, change } = await startQuietMachine(t, 'mkdir export');
    const server = await startServer(t, { root: join(cwd, 'export'), prefix });
    await change('mount -t tmpfs disk export');
    await logs(server, SWITCH);
    await untilAsleep(server);
    await change('chown daemon export');
    await logs(server, /as user daemon/);
  });

  test('a new line in fstab', async (t) => {
    const { machine, cwd, prefix } = await startQuietMachine(t, 'mkdir -p usb/export');
    const setFstab = await machine.overlay('/etc/fstab');
    const server = await startServer(t, { root: join(cwd, 'usb/export'), prefix });
    await untilAsleep(server);
    setFstab(`UUID=1 ${cwd}/usb ext4 nofail 0 0\n`);
    await logs(server, /usb is not mounted/);
  });

  test('a chmod above the export that shuts its user out', async (t) => {
    const { cwd, prefix, change } = await startQuietMachine(t, 'mkdir -p a/export');
    const { uid, gid } = account('daemon');
    const asDaemon = [...prefix, 'setpriv', `--reuid=${uid}`, `--regid=${gid}`, '--clear-groups'];
    const server = await startServer(t, { root: join(cwd, 'a/export'), prefix: asDaemon });
    await untilAsleep(server);
    await change('chmod 700 a');
    await logs(server, /cannot export .*EACCES/);
  });

  test("the devices' directory as it is made, changed and moved away", async (t) => {
    const { cwd, prefix } = await startQuietMachine(t, 'mkdir export');
    const root = join(cwd, 'export');
    const rig = await sharing(t, { root }, { root, prefix, workers: 1 });
    await untilAsleep(rig.server);
    await shell(`mkdir ${rig.devices}; touch ${rig.devices}/${'0'.repeat(16)}.device`);
    await logs(rig.server, /0\.device is damaged/);
    await shell(`rm ${rig.devices}/*`);
    await rig.mount(await rig.join(await rig.invite('laptop')));
    await untilAsleep(rig.server);
    await shell(`mv ${rig.devices} ${rig.devices}.old`);
    await logs(rig.server, /laptop .*no longer allowed/);
  });

  test('that an invitation has run out', async (t) => {
    const rig = await sharing(t, {}, { workers: 1 });
    const draft = `${rig.devices}.draft`;
    new DeviceStore(draft).invite('late');
    const file = join(draft, readdirSync(draft)[0]);
    const madeAt = new Date(Date.now() - 15 * 60_000 + 3000);
    writeFileSync(
      file,
      JSON.stringify({ ...JSON.parse(readFileSync(file, 'utf8')), madeAt, madeIn: undefined }),
    );
    renameSync(draft, rig.devices);
    await eventually(() => assert.match(readdirSync(rig.devices)[0], /\.expired$/));
  });
});

describe('where events cannot tell, a server still notices', { concurrency: 3, ...needsRoot }, () => {
  for (const limit of ['max_inotify_watches', 'max_inotify_instances']) {
    test(`a new export and a revocation, with ${limit} at 0`, async (t) => {
      const { cwd, prefix, change } = await startQuietMachine(t, 'mkdir export other');
      const root = join(cwd, 'export');
      const rig = await sharing(
        t,
        { root },
        { root, workers: 1, prefix: [...prefix, ...withInotifyLimit(limit, 0)] },
      );
      await rig.mount(await rig.join(await rig.invite('laptop')));
      assert.equal((await rig.tool('revoke', 'laptop')).status, 0);
      await change('mv export old; mv other export');
      await logs(rig.server, SWITCH);
    });
  }

  test('a change behind a FUSE file system', async (t) => {
    const { cwd, prefix, change } = await startQuietMachine(t, 'mkdir -p disk/export mount');
    const behind = await startServer(t, { root: join(cwd, 'disk') });
    await mountClient(t, behind, { path: join(cwd, 'mount'), prefix, flags: ['--no-watch-events'] });
    const server = await startServer(t, { root: join(cwd, 'mount/export'), prefix });
    await sleep(1000);
    await change('mv disk/export disk/old');
    await logs(server, /no such directory/);
  });
});
