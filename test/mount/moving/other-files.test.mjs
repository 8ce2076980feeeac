// A server of other files is never taken for the mount's own, even with the same key.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, renameSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import {
  eventually,
  fails,
  makeKey,
  mountClient,
  run,
  startServer,
  statusOf,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { writingBack } from '../write-back/rig.mjs';
import { addressOf, mountAny, untilAt } from './rig.mjs';

async function serving(t, text, options) {
  const server = await startServer(t, { readWrite: true, ...options });
  writeFileSync(join(server.root, 'file'), text);
  return server;
}

const untilRefused = (mount, place) =>
  eventually(async () =>
    assert.match((await statusOf(mount)).linkProblem, new RegExp(`${addressOf(place)} serves other files`)),
  );

describe('a server of other files', { concurrency: 2 }, () => {
  const STRANGERS = {
    'with the same key': [[], () => ({})],
    'that claims to be in the same cluster': [['--cluster=team'], () => ({ flags: ['--cluster=team'] })],
    'or of the same files, but in no cluster': [[], ({ root }) => ({ root })],
    'or of the same files, but in another cluster': [
      ['--cluster=team'],
      ({ root }) => ({ root, flags: ['--cluster=other'] }),
    ],
  };
  for (const [kind, [flags, optionsFor]] of Object.entries(STRANGERS)) {
    test(`${kind}, is no fallback`, async (t) => {
      const keyFile = await makeKey(t);
      const own = await serving(t, 'ours', { keyFile, flags });
      const stranger = await startServer(t, { keyFile, readWrite: true, ...optionsFor(own) });
      const stall = await relayTo(t, stranger, { roundTripMs: 20 });
      const mount = await mountAny(t, [own, stall], { keyFile, flags: ['--timeout=1'] });
      await own.kill();
      await untilRefused(mount, stall);
      await fails('EIO', mount.sys.mkdir(mount.at('dir')));
      assert.deepEqual((await statusOf(stranger)).clients, []);
      await own.start();
      await untilAt(mount, own);
      assert.equal(await mount.sys.readFile(mount.at('file')), 'ours');
    });
  }

  test("is not taken at the mount's own address, and gets none of its journal", async (t) => {
    const rig = await writingBack(t, 'echo ours > file');
    const { server, relay, mount } = rig;
    const stranger = await serving(t, 'theirs');
    await rig.withoutServer('echo new > new; mkdir dir');
    relay.targetPort = stranger.port;
    relay.cut();
    relay.resume();
    await untilRefused(mount, relay);
    assert.deepEqual(readdirSync(stranger.root), ['file']);
    relay.targetPort = server.port;
    await run(toolCommand, ['sync', mount.path]);
    assert.equal(readFileSync(rig.onDisk('new'), 'utf8'), 'new\n');
  });

  test("that has come to the export's path gets none of the journal either", async (t) => {
    const root = join(tempDir(t), 'export');
    mkdirSync(root);
    const rig = await writingBack(t, 'echo ours > file', { root });
    await rig.withoutServer('echo new > new');
    await rig.server.kill();
    rig.relay.cut();
    renameSync(root, `${root}-old`);
    mkdirSync(root);
    await rig.server.start();
    assert.equal((await rig.sync()).status, 1);
    assert.deepEqual(await rig.refused(), { new: ['ENODEV', 'new\n'] });
    assert.deepEqual(readdirSync(root), []);

    // What is accepted from then on belongs to the new directory, also after a crash.
    await eventually(async () => {
      const { delivered } = (await statusOf(rig.mount)).writeBack;
      await rig.onMount('mkdir -p dir; ls dir; echo text >> dir/probe; sync dir');
      assert.ok((await statusOf(rig.mount)).writeBack.delivered > delivered);
    });
    await rig.withoutServer('echo later > dir/later');
    await rig.mount.process.kill();
    rig.relay.cut();
    rig.relay.resume();
    await rig.mountAgain();
    assert.equal(readFileSync(join(root, 'dir/later'), 'utf8'), 'later\n');
  });

  test("is not taken for a cluster's server that has lost its volume", async (t) => {
    const root = join(tempDir(t), 'export');
    mkdirSync(root);
    const server = await serving(t, 'ours', { root, flags: ['--cluster=team'] });
    const mount = await mountClient(t, server);
    renameSync(root, `${root}-volume`);
    mkdirSync(root);
    await untilRefused(mount, server);
  });

  test('is no fallback for a later mount, even while the own server is down', async (t) => {
    const [own, stranger] = [await serving(t, 'ours'), await serving(t, 'theirs')];
    const [home, away] = [await relayTo(t, own), await relayTo(t, own)];
    const flags = [`--state-dir=${tempDir(t)}`];
    away.refuse();
    await (await mountAny(t, [home, stranger, away], { flags })).unmount();
    home.refuse();
    await assert.rejects(mountAny(t, [home, stranger, away], { flags }), /serves other files/);

    // On another network, the first address leads to the stranger too.
    home.targetPort = stranger.port;
    for (const relay of [home, away]) relay.resume();
    const mount = await mountAny(t, [home, stranger, away], { flags });
    assert.equal(await mount.sys.readFile(mount.at('file')), 'ours');
  });

  test('shares nothing in cacheDir, though it has the same address and the same inodes', async (t) => {
    const root = tempDir(t);
    writeFileSync(join(root, 'file'), 'text'.repeat(100_000));
    const flags = [`--cache-dir=${tempDir(t)}`];
    const hitsAt = async (cluster) => {
      const server = await startServer(t, { root, flags: [`--cluster=${cluster}`] });
      const mount = await mountClient(t, server, { flags });
      await run('cmp', [join(mount.path, 'file'), join(root, 'file')]);
      const { hits } = (await statusOf(mount)).diskCache;
      await mount.unmount();
      return hits;
    };
    assert.equal(await hitsAt('first'), 0);
    assert.equal(await hitsAt('second'), 0);
    assert.ok((await hitsAt('first')) > 0);
  });
});
