// Release 0.1.0 named the disks below an export by their device numbers, and its journals hold those.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { attach, makeImage, mountDevice, unmount } from '../../mount/caching/loop-disks.mjs';
import { needsRoot, pollUntil, run, shell, startSyscalls } from '../../support/index.mjs';
import { CURRENT, buildRelease } from './releases.mjs';
import { assertHolds, installation } from './rig.mjs';

describe('undelivered changes of 693b567 to a disk below the export', { concurrency: 2 }, () => {
  let release;
  before(async () => (release = await buildRelease('693b567')));

  async function withUndeliveredChanges(t) {
    const rig = await installation(t, release, { flags: ['--write-back'] });
    const [image, disk] = [await makeImage(t, 'ext4'), join(rig.root, 'disk')];
    await mountDevice(await attach(t, image), disk);
    await shell("echo old > log; echo held > open; touch -d '1 hour ago' . *", { cwd: disk });
    await rig.serve(release);
    await rig.mountWith(release);
    const sys = await startSyscalls(t, '/');
    const fd = await sys.open(join(rig.path, 'disk/open'), 'O_RDONLY');
    const cwd = join(rig.path, 'disk');
    // The mount learns of a disk's room with the first change to it.
    await shell('ls; cat log; echo first >> log; sync log', { cwd });
    rig.relay.stall();
    await shell('echo more >> log; mkdir dir; echo new > dir/file', { cwd });
    rig.relay.refuse();
    rig.relay.cut();
    assertHolds(rig.stateDir, 'netfs-journal-');
    async function assertAllArrive() {
      await run(CURRENT.tool, ['sync', rig.path]);
      assert.equal(await shell('cat log dir/file', { cwd: disk }), 'old\nfirst\nmore\nnew\n');
    }
    return Object.assign(rig, { image, disk, sys, fd, assertAllArrive });
  }

  test(
    'arrive after an upgrade of the server, and a reboot that renumbers the disk',
    needsRoot,
    async (t) => {
      const rig = await withUndeliveredChanges(t);
      await rig.server.stop();
      await rig.serve(CURRENT);
      await pollUntil('the table of disks', () => existsSync(join(rig.serverState, 'netfs/disks-0/numbers')));
      await rig.server.stop();
      await unmount(rig.disk);
      await mountDevice(await attach(t, rig.image), rig.disk);
      await rig.serve(CURRENT);
      rig.relay.resume();
      await rig.assertAllArrive();
      await rig.sys.dropPages(rig.fd);
      assert.equal(await rig.sys.pread(rig.fd, 100, 0), 'held\n');
    },
  );

  test('arrive after an upgrade of the client', needsRoot, async (t) => {
    const rig = await withUndeliveredChanges(t);
    await rig.sys.kill();
    await rig.mount.process.kill();
    await run('fusermount3', ['-uz', rig.path], { check: false });
    rig.relay.resume();
    await rig.mountWith(CURRENT);
    await rig.assertAllArrive();
  });
});
