// What write-back predicts on disks and mounts that are not plain.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { mountExt4 } from '../../support/disks.mjs';
import { eventually, needsRoot, shell, tempDir } from '../../support/index.mjs';
import { writingBack } from './rig.mjs';

const IDENTITIES = "find -type f -printf '%p %i %s %T@ %C@\\n' | sort";

describe('with write-back', { concurrency: 2 }, () => {
  test('a bind mount in the export gives the errors that it gives on the server', needsRoot, async (t) => {
    const [root, store] = [tempDir(t), tempDir(t)];
    await shell(
      `mkdir open shut "$ROOT"/{open,shut}; echo text | tee "$ROOT/file" shut/file > /dev/null
      touch -d '1 hour ago' open shut; mount --bind open "$ROOT/open"; mount --bind -o ro shut "$ROOT/shut"`,
      { cwd: store, env: { ROOT: root } },
    );
    const rig = await writingBack(t, '', { root });
    const { sys, mounted } = rig;
    await assert.rejects(sys.rename(mounted('file'), mounted('open/file')), { code: 'EXDEV' });
    await assert.rejects(sys.link(mounted('file'), mounted('open/link')), { code: 'EXDEV' });
    await assert.rejects(sys.rmdir(mounted('open')), { code: 'EBUSY' });
    for (const script of ['echo new > shut/new', 'echo new >> shut/file', 'rm shut/file'])
      await assert.rejects(rig.onMount(script), /Read-only file system/);
    await rig.onMount('mv file open/');
    assert.equal((await rig.sync()).status, 0);
    assert.equal(await rig.onServer('ls; cat open/file'), 'open\nshut\ntext\n');
  });

  test('times stay as they were shown on a disk that keeps whole seconds', needsRoot, async (t) => {
    const root = tempDir(t);
    await mountExt4(t, root, 'defaults', ['-I', '128']);
    const rig = await writingBack(t, 'rmdir lost+found; echo old > edited', { root });
    await rig.withoutServer('echo new > new; echo more >> edited; touch -d "2020-01-01 10:00:00.5" dated');
    const shown = await rig.onMount(IDENTITIES);
    await rig.sync();
    assert.equal(await rig.onMount(IDENTITIES), shown);
    const mtimes = "find -type f -printf '%p %T@\\n' | sort";
    assert.equal(await rig.onServer(mtimes), await rig.onMount(mtimes));
    // Its size and mtime may well stay the same.
    await rig.onServer('echo NEW > new');
    await eventually(async () => assert.equal(await rig.onMount('cat new'), 'NEW\n'));
  });

  test('the next mount shows the same inode numbers and times, until a file changes', async (t) => {
    const rig = await writingBack(t, 'echo old > edited');
    await rig.onMount('mkdir dir; echo 1 > dir/kept; echo 2 > changed; echo more >> edited');
    const shown = (await rig.onMount(IDENTITIES)).split('\n');
    await rig.mount.unmount();
    await rig.onServer('chmod 600 changed');
    await rig.mountAgain();
    const [changed, ...others] = (await rig.onMount(IDENTITIES)).split('\n');
    assert.deepEqual(others, shown.slice(1));
    assert.notEqual(changed, shown[0]);
    assert.equal(changed.split(' ')[1], shown[0].split(' ')[1]);
    await rig.onMount('touch later');
    assert.equal(await rig.onMount("find -printf '%i\\n' | sort | uniq -d"), '');

    await rig.mount.unmount();
    const path = join(rig.stateDir, 'shown', readdirSync(join(rig.stateDir, 'shown'))[0]);
    writeFileSync(path, readFileSync(path).subarray(0, -1));
    await rig.mountAgain();
    assert.equal(await rig.onMount(IDENTITIES), await rig.onServer(IDENTITIES));
  });
});
