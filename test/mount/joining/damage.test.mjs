// Damage to what decides who gets in, and power cuts.
import assert from 'node:assert/strict';
import { copyFileSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { loadSettings } from '../../../dist/config/load.js';
import { writeNewKey } from '../../../dist/config/key-file.js';
import { probeServer } from '../../../dist/client/probe.js';
import { DeviceStore } from '../../../dist/server/devices/store.js';
import { keyIdOf } from '../../../dist/transport/key-id.js';
import {
  checkout,
  defer,
  forceUnmountBeneath,
  makeKey,
  mountAt,
  pollUntil,
  run,
  start,
  startServer,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { tracedTo, unsyncedIn } from '../../support/sync-trace.mjs';
import { assertFails, netfs, sharing } from './rig.mjs';

function addDevice(rig, name) {
  const store = new DeviceStore(rig.devices);
  const secretId = keyIdOf(store.invite(name));
  const { key } = store.redeem(
    store.read().find(({ id }) => id === secretId),
    name,
  );
  const id = keyIdOf(key);
  return {
    id,
    key,
    file: (ending) => join(rig.devices, `${id}.${ending}`),
    revoke: () => store.end({ id, state: 'device', revision: 0 }),
    connect: () => probeServer({ server: '127.0.0.1', port: rig.server.port, key }),
  };
}

const cutShort = (file) => writeFileSync(file, readFileSync(file).subarray(0, 40));

describe('damage', { concurrency: 2 }, () => {
  test('to device files lets nobody in, spares the others, and is kept and reported', async (t) => {
    const rig = await sharing(t, {}, { workers: 1 });
    await rig.server.stop();
    const [whole, short, flipped, fifo, revoked, restored] = [...'abcdef'].map((name) =>
      addDevice(rig, name),
    );
    cutShort(short.file('device'));
    const otherKey = Buffer.from(flipped.key).fill(0, 0, 4);
    const line = readFileSync(flipped.file('device'), 'utf8');
    writeFileSync(
      flipped.file('device'),
      line.replace(flipped.key.toString('hex'), otherKey.toString('hex')),
    );
    rmSync(fifo.file('device'));
    await run('mkfifo', [fifo.file('device')]);
    for (const device of [revoked, restored]) {
      device.revoke();
      copyFileSync(device.file('revoked'), device.file('device'));
    }
    cutShort(revoked.file('revoked'));
    writeFileSync(whole.file('seen'), '\0\0\0');
    await rig.server.start();

    for (const device of [short, flipped, fifo, revoked]) await assert.rejects(device.connect(), /refused/);
    await assert.rejects(restored.connect(), /has been revoked/);
    await whole.connect();
    await pollUntil('the note to be set aside', () => rig.server.output.includes('seen-damaged'));
    assert.equal(readFileSync(whole.file('seen-damaged'), 'utf8'), '\0\0\0');

    const lockedOut = [short, flipped, fifo].map(({ file }) => file('device'));
    const damaged = [...lockedOut, revoked.file('revoked'), whole.file('seen-damaged')].sort();
    const [listing, doctor] = await Promise.all([rig.list(), netfs('doctor', rig.server.configFile)]);
    assert.deepEqual(
      listing.devices.map(({ name }) => name),
      ['a'],
    );
    assert.deepEqual(listing.damaged.map(({ file }) => file).sort(), damaged);
    for (const file of damaged) {
      assert.ok(existsSync(file));
      assert.equal(rig.server.output.split(`${file} is damaged`).length, 2, rig.server.output);
      assert.match(doctor.stdout, RegExp(`${lockedOut.includes(file) ? 'FAIL' : 'note'} +devices +${file}`));
    }
  });

  test("to a connected device's file does not let revoke claim success", async (t) => {
    const rig = await sharing(t, {}, { workers: 1 });
    const [laptop, phone] = [addDevice(rig, 'laptop'), addDevice(rig, 'phone')];
    const home = tempDir(t);
    const [file, path] = [join(home, 'pi.toml'), join(home, 'pi')];
    mkdirSync(path);
    writeNewKey(join(home, 'key'), laptop.key);
    writeFileSync(
      file,
      `server = "127.0.0.1"\nport = ${rig.server.port}\nmountPoint = "pi"\nkeyFile = "key"`,
    );
    await rig.mount({ file, path });
    cutShort(laptop.file('device'));
    assertFails(await rig.tool('revoke', 'laptop'), 1, RegExp(`may still have a key.*revoke ${laptop.id}`));
    for (const name of ['phone', laptop.id]) assert.equal((await rig.tool('revoke', name)).status, 0);
    assert.match(rig.server.output, /laptop .*no longer allowed/);
    for (const device of [laptop, phone]) await assert.rejects(device.connect(), /refused/);
  });

  test('that takes the key from the settings is reported', async (t) => {
    const root = tempDir(t);
    const server = await startServer(t, { root, config: { root } });
    await server.stop();
    addDevice({ devices: server.configFile.replace(/toml$/, 'devices') }, 'lost').revoke();
    await server.start();
    assert.match(server.output, /has had devices, but has no key/);
    assert.match((await netfs('doctor', server.configFile)).stdout, /FAIL +devices +.*has no key/);
  });

  test('that cuts installed settings short leaves no export without a key', (t) => {
    const file = join(tempDir(t), 'server.toml');
    const lines = readFileSync(join(checkout, 'etc/server.toml'), 'utf8').split('\n');
    const keys = lines.map((_, count) => {
      writeFileSync(file, lines.slice(0, count).join('\n'));
      try {
        return loadSettings('server', { file, flags: {} }).keyFile;
      } catch {
        return 'refused';
      }
    });
    assert.deepEqual([...new Set(keys)], ['refused', '/etc/netfs/key']);
  });

  test("to a cluster's directory is named and kept", async (t) => {
    const root = tempDir(t);
    writeFileSync(join(root, '.netfs-cluster'), 'rubbish');
    const options = { root, keyFile: await makeKey(t), readWrite: true, flags: ['--cluster=team'] };
    const server = await startServer(t, options);
    assert.match(server.output, /\.netfs-cluster .*damaged, so stop every server/);
    assert.equal(readFileSync(join(root, '.netfs-cluster'), 'utf8'), 'rubbish');
  });
});

test('every change to keys, settings, devices and the directory of a cluster is synced', async (t) => {
  const [traces, home] = [tempDir(t), tempDir(t)];
  const traced = (name) => tracedTo(join(traces, name));
  // With so slow a disk, the server is told to stop while it still notes that the device was seen.
  const prefix = [...traced('server'), '-einject=fsync:delay_enter=250ms'];
  const rig = await sharing(t, { cluster: 'team' }, { workers: 1, prefix });
  const config = `--config=${rig.server.configFile}`;
  const tool = (...args) => run(toolCommand, args, { prefix: traced(args[0]) });
  const [invitation] = /netfs:\S+/.exec((await tool('invite', 'laptop', config)).stdout);
  await tool('join', invitation, join(home, 'mnt/pi'), `--config=${home}/settings/pi.toml`);
  await netfs('doctor', join(home, 'settings/pi.toml'));
  await tool('revoke', 'laptop', config);
  await rig.server.stop();
  for (const [name, ...endings] of [
    ['invite', 'devices', 'invitation'],
    ['join', 'settings', 'key', 'toml', 'pi'],
    ['revoke', 'revoked'],
    ['server', 'netfs-cluster', 'ledgers', 'seats', 'used', 'device', 'seen'],
  ]) {
    const trace = readFileSync(join(traces, name), 'utf8');
    const { unsynced, changed } = unsyncedIn(trace, [home, rig.devices, rig.server.root]);
    assert.deepEqual([name, unsynced, endings.filter((ending) => !changed.has(ending))], [name, [], []]);
  }
});

test("a cluster's server stops even if the file system of its devices hangs", async (t) => {
  const rig = await sharing(t, { cluster: 'team' }, { workers: 1 });
  mkdirSync(rig.devices, { recursive: true });
  const volume = start(t, 'bindfs', ['-f', '--no-allow-other', tempDir(t), rig.devices]);
  defer(t, () => volume.kill().finally(() => forceUnmountBeneath(rig.devices)));
  await pollUntil('bindfs', () => mountAt(rig.devices));
  await run('ls', [rig.devices]);
  volume.signal('SIGSTOP');
  assert.equal((await rig.server.stop()).status, 0);
});
