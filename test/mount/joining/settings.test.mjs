// `netfs set`, and the flags of `netfs join`, with --config. test/system/install has them with units.
import assert from 'node:assert/strict';
import {
  appendFileSync,
  chmodSync,
  existsSync,
  lstatSync,
  readFileSync,
  statSync,
  symlinkSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { settingsOf } from '../../../dist/config/settings.js';
import { eventually, shell, tempDir } from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { assertFails, netfs, sharing } from './rig.mjs';

const settingsIn = async (file) => JSON.parse((await netfs('check', '--print', file)).stdout);

describe('settings', { concurrency: 2 }, () => {
  test('join takes each flag of the client, and writes it', async (t) => {
    const rig = await sharing(t, {}, { workers: 1 });
    const [home, relay] = [tempDir(t), await relayTo(t, rig.server)];
    const given = {
      server: ['--server=localhost', 'localhost'],
      port: [`--port=${relay.port}`, relay.port],
      fallback: ['--fallback=127.0.0.1:9', [{ server: '127.0.0.1', port: 9 }]],
      mountPoint: [`--mount-point=${home}/mnt/pi`, `${home}/mnt/pi`],
      path: ['--path=/a/b', 'a/b'],
      readWrite: ['--no-read-write', false],
      user: ['--user=nobody', 'nobody'],
      idMap: ['--id-map=identity', 'identity'],
      uidMap: [
        '--uid-map=1:2,3:4',
        [
          { server: 1, client: 2 },
          { server: 3, client: 4 },
        ],
      ],
      gidMap: ['--gid-map=5:6', [{ server: 5, client: 6 }]],
      keyFile: [`--key-file=${home}/keys/pi`, `${home}/keys/pi`],
      allowOther: ['--allow-other', true],
      containSymlinks: ['--contain-symlinks=true', true],
      timeout: ['--timeout=2.5', 2.5],
      consistency: ['--consistency=cached', 'cached'],
      cacheSize: ['--cache-size=64MiB', 64 * 2 ** 20],
      cacheDir: [`--cache-dir=${home}/cache`, `${home}/cache`],
      diskCacheSize: ['--disk-cache-size=1GB', 1e9],
      compression: ['--compression=off', 'off'],
      offlineReads: ['--offline-reads', true],
      writeBack: ['--write-back', true],
      stateDir: [`--state-dir=${home}/state`, `${home}/state`],
      watchEvents: ['--watch-events=false', false],
      logLevel: ['--log-level=debug', 'debug'],
    };
    assert.deepEqual(Object.keys(given), [...settingsOf('client').keys()]);
    const invitation = await rig.invite('laptop');
    for (const [flags, status, message] of [
      [['--timeout=soon'], 2, /--timeout must be a number of seconds/],
      [['--write-back', '--consistency=strict'], 2, /choose one of them/],
      [['--write-bak'], 2, /Did you mean --write-back/],
      [[`--cache-dir=${home}/mnt/pi/cache`], 2, /inside the mount/],
      [[`--key-file=${rig.keyFile}`], 1, /exists already.*--key-file/],
    ])
      assertFails(await rig.join(invitation, home, flags), status, message);
    assert.ok(!existsSync(join(home, 'mnt')));

    const { file, stderr } = await rig.join(
      invitation,
      home,
      Object.values(given).map(([flag]) => flag),
    );
    assert.equal(stderr, '');
    assert.deepEqual(
      await settingsIn(file),
      Object.fromEntries(Object.entries(given).map(([key, [, value]]) => [key, value])),
    );
    assert.match(readFileSync(file, 'utf8'), /^cacheSize = "64MiB"$/m);
  });

  test('set puts into effect what it can, and says what needs a restart', async (t) => {
    const rig = await sharing(t, { readWrite: false }, { workers: 1 });
    const { root, configFile } = rig.server;
    const laptop = await rig.join(await rig.invite('laptop'));
    const client = await rig.mount(laptop, []);
    const write = () => shell('touch new', { cwd: laptop.path });
    appendFileSync(configFile, '# Mine.\n');
    chmodSync(configFile, 0o640);
    const link = join(tempDir(t), 'link.toml');
    symlinkSync(configFile, link);

    const onMount = await netfs('set', laptop.path, 'readWrite=true', `--config=${laptop.file}`);
    assert.match(onMount.stdout, /server still lets this mount only read/);
    await assert.rejects(write(), /Read-only/);
    assert.match(
      (await netfs('set', `${root}/`, 'readWrite=true', `--config=${link}`)).stdout,
      /and in effect/,
    );
    await eventually(write);
    assert.match(readFileSync(configFile, 'utf8'), /^readWrite = true\n# Mine\.\n/m);
    assert.deepEqual([statSync(configFile).mode & 0o777, lstatSync(link).isSymbolicLink()], [0o640, true]);

    const set = (...args) => netfs('set', laptop.path, ...args, `--config=${laptop.file}`);
    const { status, stdout } = await set('readWrite=false', 'writeBack=true', 'fallback=["a", "b:7"]');
    assert.deepEqual([status, client.running], [0, true]);
    assert.match(stdout, /To put writeBack, fallback into effect, restart the client/);
    await assert.rejects(write(), /Read-only/);
    await client.stop();
    assert.match((await set('fallback=', 'server=localhost:7')).stdout, /for the next start/);
    const { fallback, server, port, writeBack } = await settingsIn(laptop.file);
    assert.deepEqual([fallback, server, port, writeBack], [[], 'localhost', 7, true]);
  });

  test('set refuses what is wrong or would not hold, and leaves the file as it was', async (t) => {
    const rig = await sharing(t, {}, { workers: 1 });
    const { root, configFile } = rig.server;
    const laptop = await rig.join(await rig.invite('laptop'), tempDir(t), [`--cache-dir=${tempDir(t)}`]);
    const contents = () => [configFile, laptop.file].map((file) => readFileSync(file, 'utf8'));
    const before = contents();
    for (const [args, status, message] of [
      [[root, 'readWrite'], 2, /Write KEY=VALUE/],
      [[root, 'readwrite=false'], 2, /Did you mean "readWrite"/],
      [[root, 'logLevel=debug', 'readWrite=maybe'], 2, /readWrite must be true or false/],
      [[root, 'writeBack=true'], 2, /a setting of the client/],
      [[root, 'allow=a', 'allow=b'], 2, /given twice/],
      [[root, 'keyFile=/nowhere'], 2, /does not exist/],
      [[root, 'keyFile='], 1, /every allowed address would get in/],
      [[root, 'port=1'], 1, /has port on its command line/],
      [['/elsewhere', 'readWrite=false'], 2, /and not for \/elsewhere/],
    ])
      assertFails(await rig.tool('set', ...args), status, message);

    await rig.mount(laptop, []);
    await netfs('pin', laptop.path);
    for (const [args, status, message] of [
      [['server='], 2, /server is missing/],
      [['user=no-such-user'], 2, /there is no user/],
      [['writeBack=true', 'consistency=strict'], 2, /choose one of them/],
      [['stateDir=/elsewhere'], 1, /has pins.*Then set stateDir again/],
    ])
      assertFails(await netfs('set', laptop.path, ...args, `--config=${laptop.file}`), status, message);
    assert.deepEqual(contents(), before);
  });
});
