// What was changed without the server reaches it once, whole and in a usable order.
import assert from 'node:assert/strict';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountTmpfs } from '../../support/disks.mjs';
import { mountClient, pollUntil, tempDir, toolCommand } from '../../support/index.mjs';
import { pinnedMount } from './rig.mjs';

const bytesUp = async (rig) => (await rig.status()).bytesOut;

describe('the delivery', { concurrency: 3 }, () => {
  test('sends each file once, only the changed blocks of a large one, and nothing that has gone again', async (t) => {
    const rig = await pinnedMount(t, {
      prepare:
        'head -c 8M /dev/urandom > large; head -c 4M /dev/urandom > moved; mkdir dir; head -c 1M /dev/urandom > dir/f',
    });
    await rig.leave();
    await rig.here(`
      for save in $(seq 100); do head -c 50K /dev/urandom > draft; mv draft saved; done
      mkdir scratch; head -c 5M /dev/urandom > scratch/f; rm -r scratch
      printf X | dd of=large bs=1 seek=5000000 conv=notrunc status=none; mv moved dir/; mv dir renamed`);
    const expected = await rig.treeHere();
    assert.match(
      await rig.here(`exec 3> open; head -c 1M /dev/urandom >&3; rm open; ${toolCommand} status`),
      /backlog +6 files \(178 KiB\) of the pins still to deliver/,
    );
    const before = await bytesUp(rig);
    assert.equal((await rig.comeBack()).status, 0);
    const sent = (await bytesUp(rig)) - before;
    assert.ok(sent < 250_000, `${sent} bytes`);
    assert.equal(await rig.treeThere(), expected);
    await rig.assertConverged();
  });

  test('untangles swaps, changes of type, links and read-only directories', async (t) => {
    const prepare = `
      mkdir -p d1/in d2 wasdir closed; echo 1 > a; echo 2 > b; echo 3 > d1/in/f; echo 4 > d2/g; echo 5 > wasfile; echo 6 > wasdir/x
      echo 7 > linked; ln linked ../outside; echo 8 > twice; ln twice d2/twice; chmod 555 closed`;
    const rig = await pinnedMount(t, { prepare });
    await rig.leave();
    await rig.here(`
      mv a t; mv b a; mv t b; mv d1/in in; mv d1 in/d1; mv d2 t; mv in d2; mv t in
      rm wasfile; mkdir wasfile; echo 9 > wasfile/y; rm -r wasdir; ln -s a wasdir
      echo more >> linked; echo more >> twice; ln a third; echo z > closed/z; mkdir ro; echo r > ro/r; chmod 555 ro
      touch -d 2001-02-03 ro b`);
    const [expected, times] = [await rig.treeHere(), await rig.here('stat -c %y ro b wasfile/y')];
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.treeThere(), expected);
    assert.equal(await rig.there('stat -c %y ro b wasfile/y'), times);
    assert.equal(await rig.there('cat ../outside'), '7\nmore\n');
    await rig.assertConverged();
  });

  test('leaves whole files and a sound repository wherever it is cut, and then goes on', async (t) => {
    const prepare =
      'git init -q .; for f in $(seq 20); do head -c 60K /dev/urandom > f$f; done; git add .; git commit -qm first';
    const rig = await pinnedMount(t, { prepare, link: { roundTripMs: 20, megabitsPerSecond: 30 } });
    const sums = 'md5sum f*';
    const old = await rig.there(sums);
    await rig.leave();
    await rig.here(
      'for c in 1 2; do for f in $(seq 20); do head -c 60K /dev/urandom > f$f; done; git commit -qam $c; done; git gc -q',
    );
    const [expected, whole] = [await rig.treeHere(), new Set((old + (await rig.here(sums))).split('\n'))];
    let rounds = 0;
    for (let afterMs = 100; (await rig.status()).pinning.undelivered.files > 0; afterMs += 250) {
      await rig.kill();
      rig.relay.resume();
      await rig.mountAgain();
      await sleep(afterMs);
      rig.relay.refuse();
      rig.relay.cut();
      if (++rounds % 3 === 0) await rig.server.kill().then(() => rig.server.start());
      for (const line of (await rig.there(sums)).split('\n')) assert.ok(whole.has(line), line);
      await rig.there('git fsck --no-dangling');
    }
    assert.ok(rounds > 2);
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.treeThere(), expected);
    assert.deepEqual(await rig.conflicts(), []);
  });

  test('is not repeated for a file that the server took, and changed, before its answer was lost', async (t) => {
    const rig = await pinnedMount(t, { link: { roundTripMs: 200 } });
    await rig.leave();
    await rig.here('echo mine > edited; echo mine > removed');
    rig.relay.resume();
    await pollUntil('the files to arrive', () => readFileSync(join(rig.server.root, 'p/removed')), {
      timeoutMs: 20_000,
    });
    rig.relay.stall(['down']);
    await rig.kill();
    await rig.there('echo theirs >> edited; rm removed');
    rig.relay.resume();
    await rig.mountAgain();
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.there('ls; cat edited'), 'edited\nmine\ntheirs\n');
    await rig.assertConverged();
  });

  test('survives the removal of cacheDir, is reported without a client, and goes out from another mount point', async (t) => {
    const rig = await pinnedMount(t, {
      prepare: 'head -c 1M /dev/urandom > log; head -c 17M /dev/urandom > large',
    });
    await rig.leave();
    await rig.here(
      'echo line >> log; echo new > new; echo edit | dd of=large seek=999 conv=notrunc status=none',
    );
    const expected = await rig.treeHere();
    assert.equal((await rig.mount.unmount()).status, 0);
    rmSync(rig.cacheDir, { recursive: true });
    const sync = () => rig.netfs(['sync', `--state-dir=${rig.stateDir}`, rig.path]);
    const stranded = await sync();
    assert.match(stranded.stderr, /pins of .* have not reached/);
    assert.equal(stranded.status, 1);
    const other = await mountClient(t, rig.server, { flags: [`--state-dir=${rig.stateDir}`] });
    assert.equal((await rig.netfs(['sync', other.path])).status, 0);
    assert.equal(await rig.treeThere(), expected);
  });

  test('leaves a database whole if the server has no room for it to grow', async (t) => {
    const root = join(tempDir(t), 'export');
    await mountTmpfs(root, 'size=5m');
    const rig = await pinnedMount(t, { server: { root }, prepare: `sqlite3 db 'create table t (x)'` });
    await rig.leave();
    await rig.here(`sqlite3 db 'insert into t values (randomblob(3000000))'`);
    rig.relay.resume();
    await pollUntil('the problem to show', async () => (await rig.status()).pinning.problem, {
      timeoutMs: 30_000,
    });
    const show = `sqlite3 db 'pragma integrity_check; select count(*) from t'`;
    assert.equal(await rig.there(show), 'ok\n0\n');
    await rig.there(`mount -o remount,size=16m "${root}"`);
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.there(show), 'ok\n1\n');
  });

  test("waits for room on the server, and gives ENOSPC when the client's disk is full", async (t) => {
    const [stateDir, root] = [join(tempDir(t), 'state'), join(tempDir(t), 'export')];
    await mountTmpfs(stateDir, 'size=20m,mode=700');
    await mountTmpfs(root, 'size=8m');
    const rig = await pinnedMount(t, {
      stateDir,
      server: { root },
      prepare: 'head -c 6M /dev/zero > ../ballast',
    });
    await rig.leave();
    await rig.here('head -c 3M /dev/urandom > kept');
    assert.match(
      await rig.here('dd if=/dev/urandom of=huge bs=64k count=1000 2>&1 || true'),
      /No space left on device/,
    );
    await rig.here('rm huge; head -c 1M /dev/urandom > after');
    const expected = await rig.treeHere();
    rig.relay.resume();
    await pollUntil(
      'the problem to show',
      async () => /its disk is full/.test((await rig.status()).pinning.problem),
      { timeoutMs: 15_000 },
    );
    assert.equal(await rig.treeHere(), expected);
    await rig.there('rm ../ballast');
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.treeThere(), expected);
  });
});
