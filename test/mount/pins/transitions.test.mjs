// Programs that are running as the server goes away, comes back, or as the client is killed.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually, pollUntil, start, tempDir } from '../../support/index.mjs';
import { inotifywait, watchStatus } from '../watch/rig.mjs';
import { pinnedMount } from './rig.mjs';

const MODES = [[], ['--write-back']];

const PROJECT = `
  mkdir repo tree; (cd repo; git init -q -b main .; echo 0 > a; git add .; git commit -qm first)
  for n in $(seq 12); do seq $n 900 > tree/$n; done; tar cf tree.tar tree
  head -c 1500000 /dev/urandom > large
  sqlite3 plain.db 'create table t(n)'; sqlite3 wal.db 'pragma journal_mode=wal; create table t(n)'`;

/** Each is one turn of a loop, whose number is `$n`. */
const TURNS = {
  git: `cd repo; echo $n > a; git commit -qam $n; git rebase -qf HEAD~; test -z "$(git status --porcelain)"`,
  tar: `mkdir -p out; tar xf tree.tar -C out; diff -r tree out/tree; rm -r out/tree`,
  cp: `cat large | cat > copy; cmp large copy; cp large copy2; cmp large copy2`,
  sqlite: `for db in plain.db wal.db; do
      test "$(sqlite3 $db "insert into t values($n); select count(*) from t")" = $n
    done`,
  stat: `echo $n > saved; echo $n > new; mv new replaced; show() { stat -c '%n %i %s %y %z' saved replaced; }
    before=$(show); sleep 0.4; diff <(echo "$before") <(show) >&2`,
  log: `echo $n >> log; test "$(wc -l < log)" = $n`,
};

/** These keep their files open, mapped and locked throughout. `$STOP` appears when they are to end. */
const LASTING = {
  database: `python3 -IS - <<'END'
import os, sqlite3, time
one, other = (sqlite3.connect('open.db', isolation_level=None) for _ in 'ab')
one.executescript('pragma journal_mode=wal; create table t(n)')
n = 0
while not os.path.exists(os.environ['STOP']):
    n += 1
    one.execute('insert into t values(randomblob(500))')
    assert other.execute('select count(*) from t').fetchone() == (n,)
    time.sleep(0.02)
assert one.execute('pragma integrity_check').fetchone() == ('ok',)
one.close(); other.close()
END`,
  stream: `python3 -IS - <<'END'
import fcntl, mmap, os, time
with open('stream', 'wb', 0) as stream, open('mapped', 'w+b') as file:
    fcntl.lockf(stream, fcntl.LOCK_EX)
    file.truncate(65536)
    mapped, n = mmap.mmap(file.fileno(), 0), 0
    while not os.path.exists(os.environ['STOP']):
        began = time.monotonic()
        stream.write(b'%4096d' % n)
        mapped[n] = 1
        n += 1
        assert time.monotonic() - began < 20, 'the pause was too long'
        time.sleep(0.01)
    mapped.flush()
    assert mapped[:n] == b'\\1' * n
assert open('stream', 'rb').read() == b''.join(b'%4096d' % at for at in range(n))
END`,
};

/** Runs the loops until the returned function is called, which then reports any that has failed. */
function keepWorking(t, rig) {
  const stop = join(tempDir(t), 'stop');
  const looped = Object.entries(TURNS).map(([name, turn]) => [
    name,
    `n=0; until test -e $STOP; do n=$((n + 1)); (${turn}); sleep 0.05; done`,
  ]);
  const loops = [...looped, ...Object.entries(LASTING)].map(([name, script]) =>
    rig.here(`export STOP=${stop}; ${script}`, { timeoutMs: 180_000 }).then(
      () => [],
      (error) => `${name}: ${error.message.slice(-400)}`,
    ),
  );
  return async () => {
    await rig.there(`touch ${stop}`);
    const failures = (await Promise.all(loops)).flat();
    assert.deepEqual(failures, [], rig.mount.process.output + failures.join('\n'));
  };
}

const untilLocal = (rig, isLocal) =>
  pollUntil(`isLocal to be ${isLocal}`, async () => (await rig.status()).pinning.isLocal === isLocal, {
    timeoutMs: 45_000,
  });

async function assertDelivered(rig) {
  const synced = await rig.comeBack();
  assert.deepEqual(await rig.conflicts(), []);
  assert.equal(synced.status, 0, synced.stderr);
  assert.doesNotMatch(await rig.treeThere(), /\.lock |tmp_|-journal/);
  await rig.assertConverged();
}

// Most of their time is spent waiting for the link.
describe('transitions', { concurrency: 4 }, () => {
  for (const flags of MODES) {
    test(`running programs outlast a cut, a silence and the deliveries ${flags}`, async (t) => {
      const rig = await pinnedMount(t, { prepare: PROJECT, flags, link: { roundTripMs: 4 } });
      const finish = keepWorking(t, rig);
      for (const leave of [() => rig.leave(), () => rig.relay.stall()]) {
        await sleep(700);
        await leave();
        await untilLocal(rig, true);
        await sleep(500);
        rig.relay.resume();
        await untilLocal(rig, false);
      }
      rig.relay.cut();
      await sleep(300);
      await finish();
      await assertDelivered(rig);
      await rig.there('cd repo; git fsck --no-dangling');
    });

    test(`descriptors, locks and watchers last from before a cut until after the return ${flags}`, async (t) => {
      const prepare = `echo old | tee edited idle removed theirs; printf 'out: in\\n\\tcp in out\\n' > Makefile`;
      const rig = await pinnedMount(t, { prepare, flags });
      const holder = start(t, 'bash', ['--norc', '-eu'], { cwd: join(rig.path, 'p') });
      let steps = 0;
      const step = async (script) => {
        holder.stdin.write(`${script}\necho step ${++steps}\n`);
        await pollUntil(script, () => holder.stdout.includes(`step ${steps}`) || !holder.running, {
          timeoutMs: 10_000,
        });
        assert.ok(holder.running, script + holder.output + rig.mount.process.output);
      };
      await step(`cd ${rig.path}/p; exec 3>>edited 4<idle 5<>removed; flock 3; flock 4; echo before >&3`);
      await rig.leave();
      await step(`echo away >&3; exec 6>made; flock 6; echo away >&6; rm removed; echo new >&5`);
      await step(`mkdir dir; exec 7<dir; touch in; make -s`);
      const watcher = await inotifywait(t, join(rig.path, 'p'), ['.', 'dir']);
      // The mount's root is not pinned, so its watch has to wait for the server.
      await pollUntil(
        'the watches',
        async () => {
          const { watched, starting } = await watchStatus(rig.mount);
          return watched === 2 && starting === 1;
        },
        { timeoutMs: 15_000 },
      );
      const areLocked = `for f in edited idle made; do if flock -n $f true; then echo $f is free; fi; done`;
      assert.equal(await rig.here(areLocked), '');
      await rig.there('echo new > theirs; touch added');
      assert.equal((await rig.comeBack()).status, 0);
      assert.equal(await rig.there(areLocked), '');
      await step(`echo back >&3; echo back >&6; grep -q old <&4; echo more >&5; grep -q more /dev/fd/5`);
      await step(`touch /dev/fd/7/inside; make -q; sync edited made; exec 3>&- 4<&- 5>&- 6>&-`);
      assert.equal(
        await rig.there('cat edited made; ls dir; make -q'),
        'old\nbefore\naway\nback\naway\nback\ninside\n',
      );
      await rig.there('for f in edited idle made; do flock -w 5 $f true; done');
      await rig.there('touch dir/later');
      for (const event of ['MODIFY ./theirs', 'CREATE ./added', 'CREATE dir/later'])
        await eventually(() => assert.ok(watcher.events().includes(event), watcher.output));
      await Promise.all([watcher.kill(), holder.kill()]);
      await assertDelivered(rig);
    });
  }

  test('a kill with a backlog, or during the delivery, loses nothing and makes no conflict', async (t) => {
    const prepare = 'mkdir d; echo old > d/old; touch gone; echo 1 > log; head -c 2M /dev/urandom > large';
    const rig = await pinnedMount(t, { prepare, flags: ['--write-back'], link: { megabitsPerSecond: 20 } });
    const killAndMountAlone = async () => {
      await rig.kill();
      rig.relay.refuse();
      rig.relay.cut();
      await rig.mountAgain();
    };
    await rig.here('ls -R; cat d/old log');
    rig.relay.stall(['down']);
    await rig.here('mkdir d/e; echo new > d/e/f; echo edit > d/old; echo 2 >> log; rm gone; mv d moved');
    await killAndMountAlone();
    await rig.here('test ! -e gone; echo 3 >> log; cat large large > larger');
    rig.relay.resume();
    await pollUntil('the delivery', async () => (await rig.there('ls -A')).match(/\.netfs-|larger/), {
      timeoutMs: 30_000,
    });
    await killAndMountAlone();
    await assertDelivered(rig);
    assert.equal(
      await rig.there('cat large large | cmp - larger; cat moved/e/f moved/old log'),
      'new\nedit\n1\n2\n3\n',
    );
  });

  test('a tree that is removed and made again as the answers are lost is no conflict', async (t) => {
    const rig = await pinnedMount(t, { prepare: 'mkdir d; touch d/a', flags: ['--write-back'] });
    await rig.here('ls -R; touch warm');
    rig.relay.stall(['down']);
    await rig.here('rm -r d');
    await rig.leave();
    await rig.here('mkdir d; echo new > d/a');
    await assertDelivered(rig);
  });

  test('a large file that keeps growing is delivered without a long pause', async (t) => {
    const rig = await pinnedMount(t, { link: { megabitsPerSecond: 8 } });
    const stop = join(tempDir(t), 'stop');
    await rig.leave();
    const writer = rig.here(`
    exec 3>log; head -c 7M /dev/urandom >&3
    until test -e ${stop}; do SECONDS=0; echo more >&3; test $SECONDS -lt 6; sleep 0.1; done`);
    writer.catch(() => {});
    await eventually(() => rig.here('test $(stat -c %s log) -gt 7340032'));
    rig.relay.resume();
    await untilLocal(rig, false);
    await rig.there(`touch ${stop}`);
    await writer;
    assert.equal(await rig.there('md5sum log'), await rig.here('md5sum log'));
  });

  test('a call works at whatever moment after a cut it begins', async (t) => {
    const rig = await pinnedMount(t, { prepare: 'mkdir $(seq 120); for n in *; do echo old > $n/old; done' });
    // A mount that has been at work lately would wait longer.
    await rig.kill();
    await rig.mountAgain();
    await untilLocal(rig, false);
    rig.relay.refuse();
    rig.relay.cut();
    await rig.here(`
    sleep 0.9
    for n in $(seq 120); do (read -r line < $n/old; echo $line > $n/new) & sleep 0.007; done; wait`);
    assert.equal(await rig.here('cat */new'), 'old\n'.repeat(120));
  });
});
