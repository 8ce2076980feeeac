// With offlineReads, the cache stands in for a server that is away.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, unlinkSync, writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  eventually,
  run,
  shell,
  statusOf,
  tempDir,
  toolCommand,
  withLimits,
  within,
} from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';

const AGE_MS = 1500;
/** Far less than `timeout`. */
const PROMPTLY_MS = 8000;
/** For how long a mount that is at work waits. */
const GAP_MS = 6000;
const MAKE_TREE = `mkdir -p seen/sub; echo one > seen/a; echo two > seen/sub/b; ln -s a seen/link
  head -c 1M /dev/urandom > seen/large; mkdir unseen; echo three > unseen/c`;
const LOOK = 'cd seen; ls -lR --time-style=full-iso; cat link sub/b; md5sum large; test ! -e missing';

async function seenTree(t, flags = [], limits = {}) {
  const root = tempDir(t);
  await shell(MAKE_TREE, { cwd: root });
  const env = withLimits({ watchedAgeMs: AGE_MS, renewalMs: 0, gapAtWorkMs: GAP_MS, ...limits });
  const rig = await relayedMount(t, {
    root,
    env,
    clientEnv: env,
    flags: ['--offline-reads', '--timeout=60', ...flags],
  });
  const look = () => shell(LOOK, { cwd: rig.mounted() });
  return { ...rig, look, seen: await look() };
}

const OUTAGES = {
  'refuses connections': (relay) => [relay.refuse(), relay.cut()],
  'falls silent': (relay) => relay.stall(),
};

/** What this mount does to `seen/large` and `seen/a`, which it has read. Each ends with its result as `result`. */
const OWN_CHANGES = {
  'written, over 256 KiB': 'head -c 700001 /dev/urandom > result',
  'written in small pieces, beyond its memory':
    'head -c 9000001 /dev/urandom | dd of=result bs=9999 status=none',
  'written with holes':
    'for at in 900 3 500; do printf x | dd of=result bs=1k seek=$at conv=notrunc status=none; done',
  'appended to, small': 'echo more >> a; mv a result',
  'appended to, large': 'echo more >> large; sleep 0.3; echo last >> large; mv large result',
  'changed in place': 'printf edit | dd of=large bs=1 seek=500000 conv=notrunc status=none; mv large result',
  'cut short and extended': 'truncate -s 300001 large; truncate -s 600000 large; mv large result',
  'renamed, small': 'mv a result',
  'renamed, large': 'mv large result',
  'given another mode': 'mv large result; chmod 600 result',
  touched: 'mv large result; touch result',
};

describe('offline, a file can be read that this mount has', { concurrency: 2 }, () => {
  for (const flags of [[], ['--write-back']]) {
    test(flags.length ? 'changed with write-back' : 'changed', async (t) => {
      const root = tempDir(t);
      const cases = Object.entries(OWN_CHANGES);
      for (const at of cases.keys()) await shell(`mkdir ${at}; cd ${at}; ${MAKE_TREE}`, { cwd: root });
      const { relay, sys, mount, mounted, onDisk } = await relayedMount(t, {
        root,
        flags: ['--offline-reads', `--cache-dir=${tempDir(t)}`, '--cache-size=16MiB', ...flags],
      });
      for (const [at, [, script]] of cases.entries())
        await shell(`cat a large > /dev/null; ${script}`, { cwd: mounted(`${at}/seen`) });
      await shell('sync .', { cwd: mounted() });
      // The pause is under test: news of each change comes back to the mount, and must not cost it the data.
      await sleep(500);
      OUTAGES['refuses connections'](relay);
      await eventually(async () => assert.notEqual((await statusOf(mount)).offlineSince, null));
      for (const [at, [what]] of cases.entries()) {
        await t.test(what, async () => {
          const path = `${at}/seen/result`;
          const fd = await sys.open(mounted(path), 'O_RDONLY');
          await sys.dropPages(fd);
          await sys.close(fd);
          await run('cmp', [mounted(path), onDisk(path)]);
        });
      }
    });
  }

  test('written or renamed without cacheDir, unless somebody else has changed it', async (t) => {
    const { relay, mount, mounted, onDisk } = await seenTree(t);
    const script = 'head -c 700001 /dev/urandom | tee theirs > new; mv large moved; chmod 600 moved';
    await shell(script, { cwd: mounted('seen') });
    await shell(
      'cp -p theirs old; printf edit | dd of=theirs conv=notrunc status=none; touch -r old theirs; mkdir told',
      {
        cwd: onDisk('seen'),
      },
    );
    await sleep(500);
    await shell('ls -l', { cwd: mounted('seen') });
    OUTAGES['refuses connections'](relay);
    await eventually(async () => assert.notEqual((await statusOf(mount)).offlineSince, null));
    for (const path of ['seen/new', 'seen/moved']) await run('cmp', [mounted(path), onDisk(path)]);
    await assert.rejects(run('cat', [mounted('seen/theirs')]), /Input\/output error/);
  });
});

describe('offline reads', { concurrency: true }, () => {
  for (const [what, begin] of Object.entries(OUTAGES)) {
    test(`when the server ${what}, old answers serve, the rest fails, and the mount heals`, async (t) => {
      // The kernel may give up the large file's pages at any time.
      const flags = [`--cache-dir=${tempDir(t)}`];
      const { relay, sys, mount, mounted, onDisk, look, seen } = await seenTree(t, flags);
      // The pause is under test: what is cached must be too old to use while the server is there.
      await sleep(AGE_MS);
      const lostAt = Date.now();
      begin(relay);
      // These calls are made before the client knows.
      assert.equal(await within(PROMPTLY_MS, 'reading', look()), seen);

      await assert.rejects(within(1000, 'a reader', sys.readFile(mounted('unseen/c'))), { code: 'EIO' });
      await assert.rejects(within(GAP_MS, 'a change', sys.mkdir(mounted('seen/new'), 0o755)), {
        code: 'EIO',
      });
      assert.ok(Date.now() - lostAt > GAP_MS - 1500, 'a change waits out the gap');

      const failing = [
        () => sys.readFile(mounted('unseen/c')),
        () => sys.mkdir(mounted('seen/new'), 0o755),
        () => sys.writeFile(mounted('seen/a'), 'lost'),
      ];
      for (const call of failing) await assert.rejects(within(1000, 'a failure', call()), { code: 'EIO' });
      assert.equal(await look(), seen);
      const { offlineSince } = await statusOf(mount);
      assert.ok(Math.abs(Date.parse(offlineSince) - lostAt) < 2000, offlineSince);
      assert.match((await run(toolCommand, ['status'])).stdout, /link +offline since \d{4}-\d\d-\d\d \d\d:/);

      writeFileSync(onDisk('seen/sub/b'), 'new\n');
      relay.resume();
      await eventually(async () => assert.equal((await statusOf(mount)).offlineSince, null));
      assert.equal(await sys.readFile(mounted('seen/sub/b')), 'new\n');
      assert.equal(await sys.readFile(mounted('seen/a')), 'one\n');
      assert.ok(!existsSync(onDisk('seen/new')));
    });
  }

  test('the disk cache serves a large file that the kernel has dropped', async (t) => {
    const { relay, sys, mounted, look, seen } = await seenTree(t, [`--cache-dir=${tempDir(t)}`]);
    const fd = await sys.open(mounted('seen/large'), 'O_RDONLY');
    await sys.dropPages(fd);
    await sys.close(fd);
    await sleep(AGE_MS);
    OUTAGES['refuses connections'](relay);
    assert.equal(await within(PROMPTLY_MS, 'reading', look()), seen);
  });

  test('what was stored through a mapping waits for the server', async (t) => {
    const { relay, sys, mount, mounted, onDisk } = await seenTree(t);
    const mapping = await sys.mmap(await sys.open(mounted('seen/a'), 'O_RDWR'), 4);
    await sys.store(mapping, 0, 'new');
    OUTAGES['refuses connections'](relay);
    await eventually(async () => assert.notEqual((await statusOf(mount)).offlineSince, null));
    const synced = sys.msync(mapping);
    assert.ok(await staysPending(synced));
    relay.resume();
    await synced;
    assert.equal(readFileSync(onDisk('seen/a'), 'utf8'), 'new\n');
  });

  test('a file that was opened offline outlasts its removal later', async (t) => {
    const { relay, server, sys, mount, mounted, onDisk } = await seenTree(t);
    const serverHolds = (count) =>
      eventually(async () => assert.equal((await statusOf(server)).clients[0].openFiles, count));
    await serverHolds(0);
    OUTAGES['refuses connections'](relay);
    await eventually(async () => assert.notEqual((await statusOf(mount)).offlineSince, null));
    const fd = await sys.open(mounted('seen/large'), 'O_RDONLY');
    // The pause is under test: a file that stays open for 5 ms asks for a handle, and must fail to get one.
    await sleep(50);
    relay.resume();
    await serverHolds(1);
    unlinkSync(onDisk('seen/large'));
    await sys.dropPages(fd);
    assert.equal((await sys.pread(fd, 100, 500_000)).length, 100);
  });

  test('a write that was accepted waits for the server, and no further one is accepted', async (t) => {
    const { relay, sys, mount, mounted, onDisk } = await seenTree(t);
    const fd = await sys.open(mounted('written'), 'O_WRONLY|O_CREAT');
    relay.stall();
    await sys.write(fd, 'kept');
    await eventually(async () => assert.notEqual((await statusOf(mount)).offlineSince, null));
    await assert.rejects(sys.write(fd, ' refused'), { code: 'EIO' });
    assert.equal(Number((await within(1000, 'stat', sys.stat(fd))).size), 4);
    const closed = sys.close(fd);
    relay.resume();
    await closed;
    assert.equal(readFileSync(onDisk('written'), 'utf8'), 'kept');
  });
});

const MAKE_BRANCHES = `git init -q -b main; git config user.name Test; git config user.email test@example.com
  add() { echo $1 > $1; git add $1; git commit -qm $1; }
  add base; git branch topic; add upstream; git checkout -q topic; add one; add two; add three`;
/** It stops after its first commit until the mount is offline. A change that was sent before then waits anyway. */
const REBASE = `git rebase -q main --exec 'touch "$SIGNS/begun"; until [ -e "$SIGNS/offline" ]; do sleep 0.05; done'`;

describe('a gap in the link, for a mount that is at work', { concurrency: 4 }, () => {
  for (const [what, begin] of Object.entries(OUTAGES)) {
    for (const flags of [[], ['--write-back']]) {
      const when = `when the server ${what}${flags.length ? ', with write-back' : ''}`;

      test(`git rebase pauses for 5 s ${when}`, async (t) => {
        const [root, signs] = [tempDir(t), tempDir(t)];
        await shell(MAKE_BRANCHES, { cwd: root });
        const { relay, mount, mounted } = await relayedMount(t, {
          root,
          flags: ['--offline-reads', ...flags],
        });
        const rebased = shell(`export SIGNS=${signs}; ${REBASE}; sync .`, {
          cwd: mounted(),
          timeoutMs: 60_000,
        });
        await Promise.race([rebased, eventually(() => assert.ok(existsSync(`${signs}/begun`)))]);
        begin(relay);
        const gap = sleep(5000);
        await eventually(async () => assert.notEqual((await statusOf(mount)).offlineSince, null));
        writeFileSync(`${signs}/offline`, '');
        assert.ok(await Promise.race([rebased.then(() => false), gap.then(() => staysPending(rebased))]));
        relay.resume();
        await rebased;
        const result = await shell('git fsck; git status -sb; git log --format=%s', { cwd: root });
        assert.equal(result, '## topic\nthree\ntwo\none\nupstream\nbase\n');
      });

      test(`the cache answers the calls that were waiting, and others pause, ${when}`, async (t) => {
        const limits = { gapAtWorkMs: 60_000 };
        const rig = await seenTree(t, [`--cache-dir=${tempDir(t)}`, ...flags], limits);
        const { relay, sys, mounted, onDisk, look, seen } = rig;
        const large = await sys.open(mounted('seen/large'), 'O_RDONLY');
        await sys.dropPages(large);
        const written = await sys.open(mounted('written'), 'O_WRONLY|O_CREAT');
        await sys.fsync(written);
        // The pause is under test: what is cached must be too old to use while the server is there.
        await sleep(AGE_MS);
        await sys.fsync(written);
        begin(relay);
        const uncached = run('cat', [mounted('unseen/c')]);
        const reading = Promise.all([look(), sys.pread(large, 100, 500_000)]);
        const [shown, data] = await within(PROMPTLY_MS, 'reading', reading);
        assert.deepEqual([shown, data.length], [seen, 100]);
        const writing = sys.write(written, 'later');
        assert.ok(await staysPending(uncached));
        relay.resume();
        assert.equal((await uncached).stdout, 'three\n');
        await writing;
        await sys.fsync(written);
        assert.equal(readFileSync(onDisk('written'), 'utf8'), 'later');
      });
    }
  }

  test('work that ended a while before the gap keeps no reader waiting', async (t) => {
    const { relay, sys, mounted } = await seenTree(t, [], { latelyMs: 200, gapAtWorkMs: 60_000 });
    await sys.mkdir(mounted('made'), 0o755);
    // The pause is under test: the server must be heard again once the work is no longer recent.
    await sleep(2000);
    OUTAGES['refuses connections'](relay);
    await assert.rejects(within(PROMPTLY_MS, 'a reader', sys.readFile(mounted('unseen/c'))), { code: 'EIO' });
  });
});
