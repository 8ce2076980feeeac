// Making, keeping and ending pins.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, renameSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { mountTmpfs } from '../../support/disks.mjs';
import { pollUntil, serveAndMount, tempDir } from '../../support/index.mjs';
import { pinnedMount } from './rig.mjs';

const SOME_FILES = `
  mkdir -p src/deep empty; echo one > src/a; echo two > src/deep/b; : > nothing; ln -s src/a link; ln src/a hard
  head -c 700000 /dev/urandom > large; truncate -s 3M sparse; mkfifo fifo; chmod 750 src; setfattr -n user.tag -v red src/a
  printf x > "$(printf 'odd\\xff')"; mkdir ../beside; echo outside > ../beside/file; echo top > ../top`;

const failureOf = async (rig, script) => (await rig.here(`${script} 2>&1 && echo succeeded || true`)).trim();

describe('a pin', { concurrency: 3 }, () => {
  test('serves a mount that starts without its server, and all else says that the host is unreachable', async (t) => {
    const rig = await pinnedMount(t, { prepare: SOME_FILES });
    const status = `stat -c '%n %i %s %y %z %U' src src/a large`;
    const [tree, before] = [await rig.treeThere(), await rig.here(status)];
    const { pins } = JSON.parse((await rig.netfs(['pin', '--json'])).stdout);
    const { path, complete, files, missingFiles } = pins.find(({ mountPoint }) => mountPoint === rig.path);
    assert.deepEqual([path, complete, files, missingFiles], [join(rig.path, 'p'), true, 6, 0]);
    assert.match((await rig.netfs(['status'])).stdout, RegExp(`pin +${rig.path}/p: complete, 6 files`));

    await rig.mount.unmount();
    await rig.server.stop();
    await rig.mountAgain();
    assert.equal(await rig.treeHere(), tree);
    assert.equal(await rig.here(status), before);
    assert.equal(await rig.here('getfattr --only-values -n user.tag hard'), 'red');
    assert.equal(await rig.here('ls ..'), 'beside\np\ntop\n');
    for (const script of [
      'ls ../beside',
      'cat ../top',
      'stat ../beside/file',
      'stat ../beside/none',
      'touch ../new',
      'rm ../top',
    ])
      assert.match(await failureOf(rig, `timeout 5 ${script}`), /No route to host/, script);
    assert.match(await failureOf(rig, 'stat none'), /No such file/);
    assert.notEqual((await rig.status()).offlineSince, null);

    await rig.server.start();
    await pollUntil('the server to answer again', () => rig.here('cat ../beside/file'), {
      timeoutMs: 10_000,
    });
  });

  test("follows the server's changes, fetches only blocks that differ, and then asks nothing", async (t) => {
    const rig = await pinnedMount(t, { prepare: SOME_FILES });
    // `netfs pin` has used the mount, and a mount in use renews its cache for minutes.
    await rig.mount.unmount();
    await rig.mountAgain();
    await rig.untilCurrent();
    const before = (await rig.status()).bytesIn;
    await rig.there(`
      echo more >> src/a; mv src/deep moved; mkdir -p new/er; echo new > new/er/c; rm link nothing; chmod 600 sparse
      printf X | dd of=large bs=1 seek=300000 conv=notrunc status=none; mv ../beside in; mv empty ..`);
    await pollUntil('the changes to arrive', async () => (await rig.status()).pinning.pins[0].files === 7);
    await rig.untilCurrent();
    const { requests, bytesIn } = await rig.status();
    assert.ok(bytesIn - before < 200_000, `${bytesIn - before} bytes`);
    await sleep(LIMITS.watchedAgeMs / 5);
    assert.equal((await rig.status()).requests, requests);
    await rig.assertConverged();
  });

  test('keeps what the mount writes without fetching it back, and is read without the link', async (t) => {
    for (const flags of [[], ['--write-back']]) {
      const rig = await pinnedMount(t, { prepare: 'head -c 3M /dev/urandom > theirs', flags });
      const before = (await rig.status()).bytesIn;
      await rig.here(
        'head -c 3M /dev/urandom > mine; mkdir d; mv mine d; echo end >> d/mine; sync d/mine; cat theirs > /dev/null',
      );
      await rig.untilCurrent();
      const fetched = (await rig.status()).bytesIn - before;
      assert.ok(fetched < 300_000, `${fetched} bytes`);
      await rig.assertConverged();
    }
  });

  test('is checked after an absence by digests, and picks up what has changed', async (t) => {
    const rig = await pinnedMount(t, {
      prepare: 'for d in $(seq 40); do mkdir d$d; for f in $(seq 25); do echo $d $f > d$d/f$f; done; done',
    });
    await rig.mount.unmount();
    await rig.mountAgain();
    await rig.untilCurrent();
    const { bytesIn, bytesOut } = await rig.status();
    assert.ok(bytesIn + bytesOut < 10_000, `${bytesIn + bytesOut} bytes`);
    await rig.mount.unmount();
    // The second file keeps its size and mtime.
    await rig.there(
      'echo changed > d7/f3; cp -p d8/f1 ../old; echo 9 9 > d8/f1; touch -r ../old d8/f1; rm -r d9; mv d10 d11/',
    );
    await rig.mountAgain();
    await rig.assertConverged();
  });

  test('is not evicted by other reads, and is fetched again if cacheDir is removed', async (t) => {
    const prepare = 'head -c 3M /dev/urandom > kept; head -c 40M /dev/urandom > ../other';
    const rig = await pinnedMount(t, { prepare, flags: ['--disk-cache-size=16MiB'] });
    await rig.here('cat ../other > /dev/null');
    assert.ok((await rig.status()).diskCache.bytes <= 13 * 2 ** 20);
    await rig.assertConverged();
    for (const isRunning of [true, false]) {
      await rig.untilCurrent();
      if (!isRunning) await rig.mount.unmount();
      rmSync(rig.cacheDir, { recursive: true });
      if (!isRunning) await rig.mountAgain();
      await rig.assertConverged();
    }
  });

  test('is refused with the cure if it does not fit, or has nowhere to go', async (t) => {
    const cacheDir = join(tempDir(t), 'small');
    await mountTmpfs(cacheDir, 'size=24m');
    const prepare =
      'mkdir small over full; echo s > small/s; truncate -s 70M over/f; head -c 30M /dev/urandom > full/f; echo f > file';
    const rig = await pinnedMount(t, {
      prepare,
      cacheDir,
      flags: ['--disk-cache-size=64MiB'],
      pins: ['p/small'],
    });
    const { mount } = await serveAndMount(t);
    for (const [path, status, cure] of [
      [`${rig.path}/p/over`, 1, /need 70 MiB, and diskCacheSize is 64 MiB: raise diskCacheSize/],
      [`${rig.path}/p`, 1, /raise diskCacheSize/],
      [`${rig.path}/p/full`, 1, /make room there/],
      [`${rig.path}/p/file`, 1, /not a directory/],
      [`${rig.path}/p/none`, 2, /no such directory/],
      [tempDir(t), 2, /not on a NetFS mount/],
      [mount.path, 1, /no cacheDir.*--cache-dir/],
    ]) {
      const result = await rig.netfs(['pin', path]);
      assert.match(result.stderr, cure);
      assert.equal(result.status, status, path);
    }
    await rig.untilCurrent();
    assert.deepEqual(
      (await rig.status()).pinning.pins.map(({ path, files }) => [path, files]),
      [['p/small', 1]],
    );
    await rig.leave();
    assert.equal(await rig.here('cat small/s'), 's\n');
    assert.match((await rig.netfs(['pin', `${rig.path}/p/full`])).stderr, /try again when it is back/);
  });

  test('ends only once its changes are delivered, and leaves nothing behind', async (t) => {
    const rig = await pinnedMount(t, {
      prepare: 'mkdir -p a/in b; echo a > a/in/f; echo b > b/f',
      pins: ['p/a/in', 'p/a', 'p/b'],
    });
    const pins = async () => (await rig.status()).pinning?.pins.map(({ path }) => path);
    const unpin = (path) => rig.netfs(['unpin', join(rig.path, path)]);
    assert.deepEqual(await pins(), ['p/a', 'p/b']);
    assert.match((await unpin('p/a/in')).stderr, /only part of the pin/);
    assert.equal((await unpin('p')).status, 2);
    await rig.leave();
    await rig.here('echo mine > a/in/f; mv b/f a/moved');
    for (const path of ['p/a', 'p/b']) {
      const refused = await unpin(path);
      assert.match(refused.stderr, /changes that the server lacks: run netfs sync/);
      assert.equal(refused.status, 1);
    }
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal((await unpin('p/b')).status, 0);
    await rig.there('mv a renamed');
    await pollUntil('the pin to follow its directory', async () => (await pins()).join() === 'p/renamed');
    await rig.leave();
    // The cache in memory may still have what was unpinned.
    await rig.mount.unmount();
    await rig.mountAgain();
    assert.equal(await rig.here('cat renamed/in/f renamed/moved'), 'mine\nb\n');
    assert.match(await failureOf(rig, 'ls b'), /No route to host/);
    await rig.comeBack();
    assert.equal((await unpin('p/renamed')).status, 0);
    assert.equal(await pins(), undefined);
    assert.deepEqual(
      [...readdirSync(join(rig.stateDir, 'pins')), ...readdirSync(join(rig.cacheDir, 'pinned-1'))],
      [],
    );
    assert.equal(await rig.here('cat renamed/in/f'), 'mine\n');
  });

  test('is left alone by a server that exports another directory', async (t) => {
    const rig = await pinnedMount(t, { prepare: 'echo pinned > f' });
    const { root } = rig.server;
    const aside = join(tempDir(t), 'aside');
    await rig.leave();
    await rig.here('echo mine > new');
    await rig.server.stop();
    renameSync(root, aside);
    mkdirSync(root);
    writeFileSync(join(root, 'other'), '');
    await rig.server.start();
    rig.relay.resume();
    const problem = async () => /another directory.*changes wait/.test((await rig.status()).pinning.problem);
    await pollUntil('the problem to show', problem, { timeoutMs: 15_000 });
    assert.equal(await rig.here('cat f new'), 'pinned\nmine\n');
    assert.ok(!existsSync(join(root, 'p')));
    await rig.server.stop();
    rmSync(root, { recursive: true });
    renameSync(aside, root);
    await rig.server.start();
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.there('cat new'), 'mine\n');
    await rig.assertConverged();
  });
});
