import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { mountTmpfs } from '../../support/disks.mjs';
import {
  clientCommand,
  eventually,
  mountClient,
  needsRoot,
  run,
  seededRandom,
  shell,
  startServer,
  statusOf,
  tempDir,
  withLimits,
} from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';
import { trafficOf } from './rig.mjs';

const SIZES = { tiny: 1, small: 100_000, 'two-blocks': 200_000, large: 3_000_001, even: 1024 * 1024 };
const ALL_BYTES = Object.values(SIZES).reduce((sum, size) => sum + size);
const READ_ALL = 'cksum *';
/** With this, a file's times vouch for it at once, as they otherwise do after a minute. */
const OLD_FILES = withLimits({ timesReliableAfterMs: -1000 });

async function rigFor(t, { flags = [], cacheDir = join(tempDir(t), 'cache'), env } = {}) {
  const server = await startServer(t, { readWrite: true, env });
  const random = seededRandom(1);
  for (const [name, size] of Object.entries(SIZES))
    fs.writeFileSync(join(server.root, name), random.bytes(size));
  const relay = await relayTo(t, server);
  const blocks = join(cacheDir, 'blocks-1');
  const rig = {
    server,
    blocks,
    stored: () => fs.readdirSync(blocks).map((name) => join(blocks, name)),
    mount: () => mountClient(t, relay, { flags: [`--cache-dir=${cacheDir}`, ...flags] }),
    /** Returns the bytes that came from the server. */
    async readAll(mount) {
      const expected = await shell(READ_ALL, { cwd: server.root });
      const read = async () => assert.equal(await shell(READ_ALL, { cwd: mount.path }), expected);
      return (await trafficOf(relay, read)).down;
    },
    async readOnNewMount() {
      const mount = await rig.mount();
      const bytes = await rig.readAll(mount);
      assert.equal((await mount.unmount()).status, 0);
      return bytes;
    },
  };
  return rig;
}

describe('the disk cache', { concurrency: 2 }, () => {
  test('keeps what the mount has written, also beyond its memory', async (t) => {
    const { server, mount, readOnNewMount } = await rigFor(t, { flags: ['--cache-size=2MiB'] });
    const FROM = tempDir(t);
    await shell('mv * "$FROM"', { cwd: server.root, env: { FROM } });
    const writer = await mount();
    await shell('cp "$FROM"/* .', { cwd: writer.path, env: { FROM } });
    await writer.unmount();
    const bytes = await readOnNewMount();
    // Only the last part of the large file found no room.
    assert.ok(bytes < 140_000, `${bytes} bytes`);
  });

  for (const [files, env] of Object.entries({ 'new files': undefined, 'old files': OLD_FILES })) {
    test(`spares a new mount the data of ${files}, and never gives it old data`, async (t) => {
      const { server, blocks, readOnNewMount } = await rigFor(t, { env });
      assert.ok((await readOnNewMount()) > ALL_BYTES);
      const earlier = tempDir(t);
      fs.cpSync(blocks, earlier, { recursive: true });
      assert.ok((await readOnNewMount()) < ALL_BYTES / 100);
      // The same size and mtime, and for one file a shorter end.
      const edit =
        'touch -r $f time; printf edited | dd of=$f bs=1 seek=9000 conv=notrunc status=none; touch -r time $f';
      await shell(`for f in small large; do ${edit}; done; rm time; truncate -s -5 even`, {
        cwd: server.root,
      });
      assert.ok((await readOnNewMount()) < ALL_BYTES / 8);
      assert.ok((await readOnNewMount()) < ALL_BYTES / 100);
      if (!env) return;
      // A power cut undoes the renames and removals, so blocks whose times once vouched for them are back.
      fs.cpSync(earlier, blocks, { recursive: true });
      assert.ok((await readOnNewMount()) < ALL_BYTES / 8);
    });
  }

  test("stores nothing in another user's directory", needsRoot, async (t) => {
    const rig = await rigFor(t);
    fs.mkdirSync(rig.blocks, { recursive: true, mode: 0o700 });
    fs.chownSync(rig.blocks, 65534, 65534);
    const mount = await rig.mount();
    await rig.readAll(mount);
    assert.deepEqual(rig.stored(), []);
    assert.match((await statusOf(mount)).diskCache.problem, /other users could read it.*set cacheDir/);
  });

  test('survives damage of every kind', async (t) => {
    const { stored, mount, readAll, readOnNewMount } = await rigFor(t, { env: OLD_FILES });
    await readOnNewMount();
    const flip = (path, at) => {
      const bytes = fs.readFileSync(path);
      bytes[at < 0 ? bytes.length + at : at] ^= 1;
      fs.writeFileSync(path, bytes);
    };
    const paths = stored();
    const damages = [
      (path) => flip(path, -1),
      (path) => flip(path, 15),
      (path) => fs.truncateSync(path, fs.statSync(path).size - 1),
      (path) => fs.writeFileSync(path, ''),
      (path) => fs.copyFileSync(paths.at(-1), path),
    ];
    paths.slice(0, -1).forEach((path, index) => damages[index % damages.length](path));
    const afterDamage = await mount();
    assert.ok((await readAll(afterDamage)) > ALL_BYTES / 2);
    assert.equal((await afterDamage.unmount()).status, 0);
    assert.match(afterDamage.process.output, /the disk cache in .* has damaged blocks/);
    assert.ok((await readOnNewMount()) < ALL_BYTES / 100);
  });

  test('can be deleted under a mount, and fills again', async (t) => {
    const rig = await rigFor(t);
    await rig.readOnNewMount();
    const mount = await rig.mount();
    fs.rmSync(join(rig.blocks, '..'), { recursive: true });
    await rig.readAll(mount);
    await mount.unmount();
    assert.ok((await rig.readOnNewMount()) < ALL_BYTES / 100);
  });

  test("is only for its user, stays within its size, and removes nobody else's files", async (t) => {
    const rig = await rigFor(t, { flags: ['--disk-cache-size=1MiB'] });
    fs.mkdirSync(rig.blocks, { recursive: true });
    fs.chmodSync(rig.blocks, 0o777);
    fs.writeFileSync(join(rig.blocks, 'notes'), '', { mode: 0o600 });
    for (let mounts = 0; mounts < 2; mounts++) {
      await rig.readOnNewMount();
      const bytes = rig.stored().reduce((sum, path) => sum + fs.statSync(path).blocks * 512, 0);
      assert.ok(bytes > 2 ** 19 && bytes <= 2 ** 20, `${bytes} bytes`);
    }
    assert.ok(fs.existsSync(join(rig.blocks, 'notes')));
    assert.equal(fs.statSync(rig.blocks).mode & 0o777, 0o700);
    assert.deepEqual(new Set(rig.stored().map((path) => fs.statSync(path).mode & 0o777)), new Set([0o600]));
  });

  test('does no harm on a full disk', needsRoot, async (t) => {
    const cacheDir = tempDir(t);
    await mountTmpfs(cacheDir, 'size=100k');
    const rig = await rigFor(t, { cacheDir });
    const mount = await rig.mount();
    await rig.readAll(mount);
    await eventually(() => assert.match(mount.process.output, /cannot store data in .*ENOSPC.*make room/));
    await mount.unmount();
    await rig.readOnNewMount();
  });

  test('is refused inside the mount', async (t) => {
    const path = tempDir(t);
    const args = ['--server=127.0.0.1', '--port=1', `--cache-dir=${path}/a/b`, path];
    const { status, stderr } = await run(clientCommand, args, { check: false });
    assert.equal(status, 2);
    assert.match(
      stderr,
      /^netfs_client: cacheDir .* is inside the mount: choose a directory on a local disk\n$/,
    );
  });
});
