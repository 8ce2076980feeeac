// One server at several addresses.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  clientCommand,
  defer,
  fails,
  forceUnmountBeneath,
  freePort,
  makeKey,
  needsRoot,
  pollUntil,
  run,
  start,
  startServer,
  startSyscalls,
  statusOf,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { startTwoMachines } from '../../support/namespaces.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { addressOf, mountAny, untilAt } from './rig.mjs';

/** Holds a lock on an open file that has lost its name. Only the same session can still write it. */
async function holdFiles(t, sys, mounted, onDisk) {
  const [locked, removed] = [
    await sys.open(mounted('locked'), 'O_RDWR|O_CREAT'),
    await sys.open(mounted('removed'), 'O_RDWR|O_CREAT'),
  ];
  await TRY_LOCK.flock(sys, locked);
  await sys.unlink(mounted('removed'));
  const rival = await startSyscalls(t, '/');
  const rivalFd = await rival.open(onDisk('locked'), 'O_RDWR');
  return async (text) => {
    for (const fd of [locked, removed]) await sys.pwrite(fd, text, 0).then(() => sys.fsync(fd));
    assert.equal(readFileSync(onDisk('locked'), 'utf8'), text);
    await fails('EAGAIN', TRY_LOCK.flock(rival, rivalFd));
  };
}

describe('a mount with fallback', { concurrency: 2 }, () => {
  test('moves between two addresses of a server, and keeps its locks and open files', async (t) => {
    const keyFile = await makeKey(t);
    const server = await startServer(t, { keyFile, readWrite: true, workers: 2 });
    const [home, vpn] = [await relayTo(t, server), await relayTo(t, server, { roundTripMs: 30 })];
    const mount = await mountAny(t, [home, vpn], { keyFile });
    const useFiles = await holdFiles(t, mount.sys, mount.at, (name) => join(server.root, name));

    home.stall();
    await useFiles('one');
    await untilAt(mount, vpn);
    assert.match((await run(toolCommand, ['status'])).stdout, new RegExp(`\\(through ${addressOf(vpn)}\\)`));

    home.cut();
    home.resume();
    vpn.refuse();
    vpn.cut();
    await useFiles('two');
    await untilAt(mount, home);
    assert.equal((await statusOf(server)).clients.length, 1);
    assert.doesNotMatch(server.output, /refused/);
  });

  test('starts at whichever address answers, and names every failure if none does', async (t) => {
    const server = await startServer(t);
    writeFileSync(join(server.root, 'file'), 'text');
    const [silent, closed] = [await relayTo(t, server), { port: await freePort() }];
    silent.stall();
    const mount = await mountAny(t, [silent, closed, server]);
    assert.equal(await mount.sys.readFile(mount.at('file')), 'text');

    const args = [`--server=${addressOf(closed)}`, `--fallback=${addressOf(silent)}`, tempDir(t)];
    const { status, stderr } = await run(clientCommand, args, { check: false });
    assert.equal(status, 1);
    assert.match(
      stderr,
      new RegExp(`^[^\\n]*refused by ${addressOf(closed)}.*cannot reach ${addressOf(silent)}[^\\n]*\\n$`),
    );
  });

  test('passes netfs doctor while one of its addresses answers', async (t) => {
    const [server, stranger] = [await startServer(t), await startServer(t)];
    const file = join(tempDir(t), 'client.toml');
    const doctor = async (fallback) => {
      const settings = `server = "127.0.0.1:${await freePort()}"\nmountPoint = "${tempDir(t)}"`;
      writeFileSync(file, `${settings}\nfallback = ${JSON.stringify(fallback.map(addressOf))}`);
      return (await run(toolCommand, ['doctor', file], { check: false })).stdout;
    };
    assert.match(await doctor([server]), /note +server +connection refused.*\n +ok +fallback/);
    assert.match(
      await doctor([server, stranger]),
      /FAIL +fallback .* is neither the server above nor in its cluster/,
    );
  });

  test('roams with no edit after a join, when its network changes', needsRoot, async (t) => {
    const { server: pi, client: laptop } = await startTwoMachines(t);
    await pi.shell(`ip link add vpn type veth peer name vpn netns ${laptop.pid}
      ip address add 192.168.79.1/24 dev vpn; ip link set vpn up`);
    await laptop.shell('ip link set vpn up');
    const [root, home, keyFile] = [tempDir(t), tempDir(t), await makeKey(t)];
    const server = await startServer(t, {
      root,
      listen: '0.0.0.0',
      prefix: pi.prefix,
      config: { root, keyFile, readWrite: true },
    });
    const findInvitation = async () => {
      const { stdout } = await run(toolCommand, ['invite', 'laptop', `--config=${server.configFile}`], {
        prefix: pi.prefix,
      });
      return /netfs:\/\/\S+/.exec(stdout)[0];
    };
    const [path, config] = [join(home, 'pi'), `--config=${join(home, 'pi.toml')}`];
    await run(toolCommand, ['join', await findInvitation(), path, config], { prefix: laptop.prefix });
    const client = start(t, clientCommand, ['-f', config], { prefix: laptop.prefix });
    defer(t, () => client.stop().finally(() => forceUnmountBeneath(path)));
    await pollUntil('the mount', () => client.output.includes('mounted '), { timeoutMs: 30_000 });
    const sys = await startSyscalls(t, '/');
    const useFiles = await holdFiles(
      t,
      sys,
      (name) => join(laptop.root, path, name),
      (name) => join(root, name),
    );
    const addressInUse = async () => (await statusOf(client, { prefix: laptop.prefix })).address;

    async function changeNetwork(script, text) {
      const startedAt = performance.now();
      await laptop.shell(script);
      await useFiles(text);
      t.diagnostic(`writing again after ${((performance.now() - startedAt) / 1000).toFixed(2)} s`);
    }

    await changeNetwork('ip address flush dev eth0; ip address add 192.168.79.2/24 dev vpn', 'one');
    assert.equal(await addressInUse(), `192.168.79.1:${server.port}`);
    await changeNetwork('ip address flush dev vpn; ip address add 192.168.77.9/24 dev eth0', 'two');
    assert.equal(await addressInUse(), `${pi.address}:${server.port}`);
  });
});
