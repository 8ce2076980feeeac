// A release's own programs write each stored format, and today's open it whole. upgrade.test.mjs has write-back's.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { trafficOf } from '../../mount/caching/rig.mjs';
import {
  defer,
  eventually,
  forceUnmountBeneath,
  freePort,
  pollUntil,
  run,
  seededRandom,
  shell,
  start,
  startServer,
  statusOf,
  tempDir,
} from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { CURRENT, RELEASES, RELEASES_WITH_STATE, buildRelease } from './releases.mjs';
import { assertHolds, dyingAfter, installation } from './rig.mjs';

/** Calls a function of a release in a process of its own, and gives its result. */
async function callIn({ dir }, module, name, ...args) {
  const call = `require(${JSON.stringify(join(dir, 'dist', module))}).${name}(...${JSON.stringify(args)})`;
  return JSON.parse((await run(process.execPath, ['-p', `JSON.stringify(${call} ?? null)`])).stdout);
}

/** An export as `netfs share` sets it up, but without its unit. */
async function sharedBy(t, release) {
  const [home, root, port] = [tempDir(t), tempDir(t), await freePort()];
  const [file, keyFile] = [join(home, 'server.toml'), join(home, 'server.key')];
  writeFileSync(join(root, 'hello'), 'text');
  await run(release.tool, ['keygen', keyFile]);
  const settings = { root, port, keyFile, readWrite: true, listen: '127.0.0.1', workers: 1 };
  const module = JSON.stringify(join(release.dir, 'dist/cli/commands/appliance/settings-files.js'));
  // From 0.6.0 on, drafting is a step of its own.
  const write = `const { writeSettings, draftOf } = require(${module}), given = ${JSON.stringify([file, 'server', settings])};
    if (writeSettings.length === 2) writeSettings(given[0], draftOf(...given)); else writeSettings(...given);`;
  await run(process.execPath, ['-e', write]);
  const netfs = async ({ tool }, ...args) => (await run(tool, [...args, `--config=${file}`])).stdout;
  return {
    home,
    netfs,
    async serve({ server: command }) {
      const server = start(t, command, [`--config=${file}`]);
      defer(t, () => server.stop());
      await pollUntil('the server', () => server.output.includes('serving '), { timeoutMs: 30_000 });
      return server;
    },
    invite: async (side, name) => /netfs:\/\/\S+/.exec(await netfs(side, 'invite', name))[0],
    list: async (side) => JSON.parse(await netfs(side, 'devices', '--json')),
  };
}

async function joinWith(t, { tool }, invitation) {
  const [file, path] = [join(tempDir(t), 'pi.toml'), tempDir(t)];
  await run(tool, ['join', invitation, path, `--config=${file}`]);
  return { file, path };
}

async function mountWith(t, side, { file, path }) {
  const client = start(t, side.client, ['-f', `--config=${file}`]);
  defer(t, () => client.stop().finally(() => forceUnmountBeneath(path)));
  await pollUntil('the mount', () => !client.running || client.output.includes('mounted '), {
    timeoutMs: 30_000,
  });
  assert.ok(client.running, client.output);
  return client;
}

async function assertGetsIn(t, side, joined) {
  const client = await mountWith(t, side, joined);
  assert.equal(await shell('cat hello; touch written', { cwd: joined.path }), 'text');
  await client.stop();
}

/** Today's value may have more keys. */
function assertKeeps(now, before) {
  assert.deepEqual(Object.fromEntries(Object.keys(before).map((key) => [key, now[key]])), before);
}

for (const { commit } of RELEASES) {
  test(`each setting of ${commit} means what it did, as installed and with all in force`, async (t) => {
    const release = await buildRelease(commit);
    for (const role of ['server', 'client']) {
      const sample = readFileSync(join(release.dir, `etc/${role}.toml`), 'utf8');
      for (const text of [sample, sample.replace(/^#(?=\w+ = )/gm, '')]) {
        const file = join(tempDir(t), `${role}.toml`);
        writeFileSync(file, text);
        const load = (side) => callIn(side, 'config/load.js', 'loadSettings', role, { file, flags: {} });
        assertKeeps(...(await Promise.all([CURRENT, release].map(load))));
      }
    }
  });
}

for (const { commit, lacks } of RELEASES_WITH_STATE) {
  describe(`what ${commit} has stored`, { concurrency: 2 }, () => {
    let release;
    before(async () => (release = await buildRelease(commit)));

    test('settings, keys, devices, sightings, revocations and invitations all hold', async (t) => {
      const shared = await sharedBy(t, release);
      const server = await shared.serve(release);
      const spent = await shared.invite(release, 'laptop');
      const laptop = await joinWith(t, release, spent);
      const phone = await joinWith(t, release, await shared.invite(release, 'phone'));
      const open = await shared.invite(release, 'tablet');
      await shared.netfs(release, 'revoke', 'phone');
      await assertGetsIn(t, release, laptop);
      await server.stop();
      for (const format of ['key', 'device', 'seen']) assertHolds(shared.home, `netfs-${format}-1`);
      const [then, now] = await Promise.all([release, CURRENT].map(shared.list));
      assert.deepEqual([now.devices.length, now.invitations.length], [1, 1]);
      assert.equal(now.devices[0].address, '127.0.0.1');
      for (const kind of ['devices', 'invitations']) assertKeeps(now[kind][0], then[kind][0]);

      await shared.serve(CURRENT);
      await assertGetsIn(t, CURRENT, laptop);
      await assert.rejects(assertGetsIn(t, CURRENT, phone), /the device phone has been revoked/);
      await assert.rejects(joinWith(t, CURRENT, spent), /has been used/);
      await assertGetsIn(t, CURRENT, await joinWith(t, CURRENT, open));
      await shared.netfs(CURRENT, 'revoke', 'laptop');
      await assert.rejects(assertGetsIn(t, release, laptop), /the device laptop has been revoked/);
    });

    if (lacks.includes('rights'))
      test('its server shuts a restricted device out, also one that is connected, until the rights are lifted', async (t) => {
        const shared = await sharedBy(t, release);
        const [invitation] = /netfs:\/\/\S+/.exec(await shared.netfs(CURRENT, 'invite', 'tv', '--read-only'));
        await shared.serve(release);
        await assert.rejects(joinWith(t, CURRENT, invitation), /does not know this invitation/);
        const laptop = await joinWith(t, release, await shared.invite(release, 'laptop'));
        const client = await mountWith(t, CURRENT, laptop);
        await shared.netfs(CURRENT, 'grant', 'laptop', '--read-only');
        await pollUntil('the refusal', () => client.output.includes('refused the key'));
        await client.stop();
        await shared.netfs(CURRENT, 'grant', 'laptop', '--read-write');
        await assertGetsIn(t, release, laptop);
      });

    test('its client is held to its rights, and follows a change of them', async (t) => {
      const shared = await sharedBy(t, release);
      await shared.serve(CURRENT);
      const laptop = await joinWith(t, release, await shared.invite(CURRENT, 'laptop'));
      await mountWith(t, release, laptop);
      const inMount = (script) => shell(script, { cwd: laptop.path });
      await inMount('mkdir part; touch part/inside');
      await shared.netfs(CURRENT, 'grant', 'laptop', '--read-only', '--path=part');
      await eventually(async () => assert.equal((await inMount('ls')).trim(), 'inside'));
      await assert.rejects(inMount('touch inside'), /Read-only file system/);
    });

    for (const role of ['client', 'server']) {
      test(`an invitation works with only the ${role} upgraded`, async (t) => {
        const [client, server] = role === 'client' ? [CURRENT, release] : [release, CURRENT];
        const shared = await sharedBy(t, release);
        await shared.serve(server);
        await assertGetsIn(t, client, await joinWith(t, client, await shared.invite(server, 'laptop')));
      });
    }

    test('netfs-block-1 spares the link every file, and gives nothing stale', async (t) => {
      const cacheDir = join(tempDir(t), 'cache');
      const rig = await installation(t, release, { flags: [`--cache-dir=${cacheDir}`] });
      const random = seededRandom(1);
      for (const [name, size] of Object.entries({ changed: 10, small: 100_000, large: 1_000_001 }))
        writeFileSync(join(rig.root, name), random.bytes(size));
      const readAll = () => run('diff', ['-r', rig.root, rig.path]);
      await rig.serve(release);
      await rig.mountWith(release);
      await readAll();
      await shell('head -c 300000 /dev/urandom > written', { cwd: rig.path });
      await rig.mount.process.stop();
      await rig.server.stop();
      assertHolds(cacheDir, 'netfs-block-1');

      writeFileSync(join(rig.root, 'changed'), random.bytes(10));
      await rig.serve(CURRENT);
      await rig.mountWith(CURRENT);
      const { down } = await trafficOf(rig.relay, readAll);
      assert.ok(down < 20_000, `${down} bytes`);
    });

    test("netfs-known-1 tells the mount's own server from a stranger with the same key", async (t) => {
      const rig = await installation(t, release);
      const stranger = await startServer(t, { keyFile: rig.keyFile });
      writeFileSync(join(rig.root, 'file'), 'ours');
      await rig.serve(release);
      const away = await relayTo(t, rig.server);
      const fallback = [stranger, away].map(({ port }) => `--fallback=127.0.0.1:${port}`);
      away.refuse();
      await rig.mountWith(release, fallback);
      await rig.mount.process.stop();
      await rig.server.stop();
      assertHolds(rig.stateDir, 'netfs-known-1');

      await rig.serve(CURRENT);
      rig.relay.refuse();
      await assert.rejects(rig.mountWith(CURRENT, fallback), /serves other files/);
      away.resume();
      await rig.mountWith(CURRENT, fallback);
      assert.equal(await shell('cat file', { cwd: rig.path }), 'ours');
    });

    for (const [place, serverFlags] of [
      ["a lone server's state", []],
      ['.netfs-cluster', ['--cluster=team']],
    ]) {
      test(`netfs-ledger-1 in ${place} settles an append that was under way`, async (t) => {
        const rig = await installation(t, release, { serverFlags });
        await rig.serve(release, dyingAfter(release, 'last\n'));
        await rig.mountWith(release);
        const appending = shell('exec >> log; echo first; sync log; echo last; sync log', { cwd: rig.path });
        appending.catch(() => {});
        await rig.server.process.waitForExit();
        assertHolds(
          serverFlags.length > 0 ? join(rig.root, '.netfs-cluster') : rig.serverState,
          'netfs-ledger-1',
        );
        await rig.serve(CURRENT);
        await appending;
        assert.equal(readFileSync(join(rig.root, 'log'), 'utf8'), 'first\nlast\n');
      });
    }

    test(".netfs-cluster serves its server and today's at once, and a mount moves between them", async (t) => {
      const flags = ['--cluster=team'];
      const rig = await installation(t, release, { serverFlags: flags });
      await rig.serve(release, dyingAfter(release, 'last\n'));
      const { root, keyFile } = rig;
      const upgraded = await relayTo(t, await startServer(t, { root, keyFile, readWrite: true, flags }));
      upgraded.refuse();
      await rig.mountWith(CURRENT, [`--fallback=127.0.0.1:${upgraded.port}`]);
      upgraded.resume();
      await shell('exec >> log; echo first; sync log; echo last; sync log', { cwd: rig.path });
      assert.equal(readFileSync(join(root, 'log'), 'utf8'), 'first\nlast\n');
      await eventually(async () =>
        assert.equal((await statusOf(rig.mount)).address, `127.0.0.1:${upgraded.port}`),
      );
    });
  });
}
