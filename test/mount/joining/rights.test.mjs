// Restricted devices as their users meet them: the commands, and real mounts.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { writeNewKey } from '../../../dist/config/key-file.js';
import { DeviceStore } from '../../../dist/server/devices/store.js';
import { startWithDevices } from '../../support/devices.mjs';
import { eventually, mountClient, pollUntil, shell, startSyscalls, tempDir } from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { assertFails, netfs, sharing } from './rig.mjs';

const inDirectory = (dir) => async (script) =>
  (await shell(`cd "$DIR"; ${script}`, { env: { DIR: dir } })).trim();
const rightsIn = ({ devices, invitations }) =>
  [...devices, ...invitations].map(({ name, readOnly, path }) => [name, readOnly, path]);

/** A device with all rights, mounted through a relay. */
async function mountedDevice(t, flags = [], rights = {}) {
  const { server, addDevice } = await startWithDevices(t);
  const there = inDirectory(server.root);
  await there('mkdir -p p/dir other; echo old | tee p/file p/dir/file other/file');
  const [keyFile, state] = [join(tempDir(t), 'key'), tempDir(t)];
  writeNewKey(keyFile, addDevice('laptop', rights).key);
  const relay = await relayTo(t, server, { roundTripMs: 2 });
  const stores = [`--state-dir=${state}/state`, `--cache-dir=${state}/cache`];
  const mount = await mountClient(t, relay, { keyFile, flags: [...stores, ...flags] });
  const grant = async (...args) => {
    const { status, stderr } = await netfs('grant', 'laptop', ...args, `--config=${server.configFile}`);
    assert.equal(status, 0, stderr);
  };
  /** By path on the mount: the kept copy's text, or null. */
  async function kept() {
    const { conflicts } = JSON.parse((await netfs('conflicts', '--json', mount.path)).stdout);
    const textOf = (mine) => mine && shell('find "$MINE" -type f -exec cat {} +', { env: { MINE: mine } });
    return Object.fromEntries(
      await Promise.all(
        conflicts.map(async ({ path, mine }) => [path.slice(mount.path.length + 1), await textOf(mine)]),
      ),
    );
  }
  return { mount, relay, there, here: inDirectory(mount.path), grant, kept };
}

describe('rights', { concurrency: 2 }, () => {
  test('come with the invitation, change with grant, and yield to the switch', async (t) => {
    const rig = await sharing(t);
    const { root } = rig.server;
    await inDirectory(root)('mkdir -p "my photos/é"; touch "my photos/é/cat"');
    const invited = await rig.tool('invite', 'tv', '--read-only', '--path=./my photos/é/');
    assert.match(invited.stdout, /can read \/\S+\/my photos\/é, so/);
    assert.deepEqual(rightsIn(await rig.list()), [['tv', true, 'my photos/é']]);
    const tv = await rig.join(/netfs:\S+/.exec(invited.stdout)[0]);
    await rig.mount(tv, []);
    const here = inDirectory(tv.path);
    assert.equal(await here('ls'), 'cat');
    await assert.rejects(here('touch new'), /Read-only file system/);
    assert.match((await rig.tool('devices')).stdout, /tv +connected .* read-only, only my photos\/é\n/);
    assert.match((await netfs('status')).stdout, /this device may only read/);

    assert.match((await rig.tool('grant', 'tv', '--read-write')).stdout, /^tv can read and change .*é\.\n$/);
    await eventually(() => here('touch new'));
    await rig.tool('grant', 'tv', '--path=.');
    await eventually(async () => assert.equal(await here('ls; ls */é'), 'hello\nmy photos\ncat\nnew'));
    assert.deepEqual(rightsIn(await rig.list()), [['tv', false, '']]);
    assert.equal(readdirSync(rig.devices).filter((name) => name.includes('.device')).length, 1);

    await rig.tool('set', root, 'readWrite=false');
    assert.match((await rig.tool('grant', 'tv', '--read-write')).stdout, /read-only for every device/);
    await assert.rejects(here('touch newer'), /Read-only file system/);
    await rig.tool('grant', 'tv', '--read-only');
    assert.equal((await rig.tool('revoke', 'tv')).status, 0);
    assertFails(await rig.tool('grant', 'tv', '--read-write'), 1, /there is no device tv/);
  });

  test('that make no sense are refused, and nothing changes', async (t) => {
    const rig = await sharing(t, {}, { workers: 1 });
    await inDirectory(rig.server.root)('mkdir photos; ln -s photos link');
    await rig.join(await rig.invite('tv', '--path=photos'));
    await rig.invite('guest');
    for (const [args, status, message] of [
      [['tv'], 2, /say what to change/],
      [['tv', '--read-only', '--read-write'], 2, /cannot be used with/],
      [['tv', '--path='], 2, /--path is empty/],
      [['tv', '--path=photos/../..'], 2, /without "\.\."/],
      [['tv', '--path=.netfs-cluster'], 2, /inside the export/],
      [['tv', `--path=${rig.server.root}/photos`], 2, /Did you mean photos\?/],
      [['tv', '--read-only', '--path=fotos'], 1, /fotos does not exist/],
      [['tv', '--path=hello'], 1, /not a directory/],
      [['tv', '--path=link'], 1, /is a symlink/],
      [['guest', '--read-only'], 1, /has not joined yet/],
    ])
      assertFails(await rig.tool('grant', ...args), status, message);
    assertFails(await rig.tool('invite', 'radio', '--path=..'), 2, /without "\.\."/);
    assert.deepEqual(rightsIn(await rig.list()), [
      ['tv', false, 'photos'],
      ['guest', false, ''],
    ]);
  });

  test('stay as granted when a backup brings earlier files back, and damage grants nothing', (t) => {
    const store = new DeviceStore(tempDir(t));
    store.invite('tv');
    store.redeem(store.read()[0], '');
    const device = (from = store) => from.read().find(({ state }) => state === 'device');
    const backup = new Map();
    for (const path of ['photos', 'photos/2026']) {
      for (const name of readdirSync(store.directory))
        backup.set(name, readFileSync(join(store.directory, name)));
      store.grant(device(), { readOnly: true, path });
    }
    for (const [name, content] of backup) writeFileSync(join(store.directory, name), content);
    assert.deepEqual(device().rights, { readOnly: true, path: 'photos/2026' });
    const file = join(store.directory, `${device().id}.device-${device().revision}`);
    writeFileSync(file, readFileSync(file, 'utf8').replace('2026', '2027'));
    assert.equal(device(new DeviceStore(store.directory)), undefined);
  });

  for (const [flag, error] of [
    ['--read-only', 'EROFS'],
    ['--path=p', 'ESTALE'],
  ]) {
    test(`${flag} stops a file that is open`, async (t) => {
      const { mount, there, grant } = await mountedDevice(t);
      const sys = await startSyscalls(t, mount.path);
      const fd = await sys.open('other/file', 'O_WRONLY|O_APPEND');
      await sys.write(fd, 'before\n');
      await sys.fsync(fd);
      await grant(flag);
      await assert.rejects(
        sys.write(fd, 'after\n').then(() => sys.fsync(fd)),
        { code: error },
      );
      assert.equal(await there('cat other/file'), 'old\nbefore');
    });

    test(`${flag} refuses what write-back has not delivered, which is kept`, async (t) => {
      const { mount, relay, here, there, grant, kept } = await mountedDevice(t, ['--write-back']);
      await here('ls . other; echo warm > other/warm; sync other/warm');
      relay.stall();
      await here('echo mine > other/new; echo top > new');
      await grant(flag);
      relay.resume();
      assert.equal((await netfs('sync', mount.path)).status, 1);
      assert.deepEqual(await kept(), { 'other/new': 'mine\n', new: 'top\n' });
      assert.equal(await there('find -name new'), '');
    });

    test(`${flag} refuses what was changed in a pin while away, which is kept`, async (t) => {
      const { mount, relay, here, there, grant, kept } = await mountedDevice(t);
      await there('cd p; echo old | tee removed renamed mode; git init -q repo');
      assert.equal((await netfs('pin', join(mount.path, 'p'))).status, 0);
      const before = await there('find -printf "%p %m %s\\n" | sort');
      relay.refuse();
      relay.cut();
      await pollUntil('the pins to take over', async () =>
        (await netfs('status')).stdout.includes('offline since'),
      );
      await here(`cd p; echo mine > file; mkdir -p new/deep; echo deep > new/deep/file; rm removed; chmod 600 mode
        mv renamed moved; echo more >> moved; echo note > repo/.git/note`);
      await grant(flag);
      relay.resume();
      assert.equal((await netfs('sync', mount.path)).status, 1);
      const { 'p/repo/.git': repository, ...others } = await kept();
      assert.match(repository, /^note$/m);
      assert.deepEqual(others, {
        'p/file': 'mine\n',
        'p/new': 'deep\n',
        'p/mode': 'old\n',
        'p/moved': 'old\nmore\n',
        'p/removed': null,
      });
      assert.equal(await there('find -printf "%p %m %s\\n" | sort'), before);
      const top = flag === '--read-only' ? 'p' : '.';
      assert.equal(await here(`cd ${top}; cat file; echo *`), 'old\ndir file mode removed renamed repo');
    });
  }

  test('a confined mount takes ordinary work, and follows a writer on the server', async (t) => {
    const { mount, here, there } = await mountedDevice(t, [], { path: 'p' });
    await here(`git init -q repo; cd repo; cp -a ../dir .; git add .; git -c user.name=a -c user.email=a@b commit -qm a
      git clone -q . ../clone; git gc -q; git fsck; rm -r ../clone; ln dir/file link; exec 3>> link; rm link; echo more >&3`);
    assert.equal(await there('cat p/repo/dir/file'), 'old\nmore');

    const sys = await startSyscalls(t, join(mount.path, 'dir'));
    const namesInDir = () => sys.listdir('.').catch((error) => (error.code ? [] : Promise.reject(error)));
    assert.deepEqual(await namesInDir(), ['file']);
    await there('rm -r p/dir');
    await eventually(async () => assert.deepEqual(await namesInDir(), []), { timeoutMs: 2000 });
    await there('mv p/repo p/renamed; echo newer > p/renamed/dir/file');
    await eventually(async () => assert.equal(await here('cat renamed/dir/file'), 'newer'), {
      timeoutMs: 2000,
    });
  });
});
