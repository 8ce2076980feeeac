// Both sides have worked while they were apart.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { relative } from 'node:path';
import { describe, test } from 'node:test';
import { pollUntil, shell } from '../../support/index.mjs';
import { pinnedMount } from './rig.mjs';

const REPOSITORY =
  'git init -q -b main .; for f in $(seq 30); do echo $f > f$f; done; echo 0 > a; echo 0 > b; git add .; git commit -qm first';

async function conflictsOf(rig) {
  const all = await rig.conflicts();
  return Object.fromEntries(all.map(({ path, mine }) => [relative(`${rig.path}/p`, path), mine]));
}

const resolve = async (rig, path, keep) => {
  const result = await rig.netfs(['resolve', `${rig.path}/p/${path}`, `--keep=${keep}`]);
  assert.equal(result.status, 0, result.stderr);
};

describe('after an absence', { concurrency: 3 }, () => {
  test('changes to different files merge, also across renamed directories', async (t) => {
    const prepare =
      'mkdir -p x/in y both; for f in x/in/1 x/2 y/3 y/4 5 6 same both/old; do echo 0 > $f; done';
    const rig = await pinnedMount(t, { prepare });
    await rig.leave();
    await rig.here(
      'mv x x2; echo mine > y/3; echo mine > y/new; echo mine > 5; chmod 700 6; mkdir made; echo mine > made/m; echo alike > same; rm -r both; mkdir both',
    );
    await rig.there(
      'echo theirs > x/in/1; echo theirs > x/new; mv y y2; mv 5 five; echo theirs > 6; mkdir made; echo theirs > made/t; echo alike > same; echo theirs > both/new',
    );
    assert.equal((await rig.comeBack()).status, 0);
    assert.deepEqual(await rig.conflicts(), []);
    assert.equal(
      await rig.there('grep -r . | LC_ALL=C sort | xargs; stat -c %a 6'),
      '6:theirs both/new:theirs five:mine made/m:mine made/t:theirs same:alike x2/2:0 x2/in/1:theirs x2/new:theirs y2/3:mine y2/4:0 y2/new:mine\n700\n',
    );
    await rig.assertConverged();
  });

  test("the server's version keeps each contested name, and mine is kept until it is resolved", async (t) => {
    const prepare =
      'mkdir gone dropped; for f in edited saved lost removed gone/f gone/g dropped/f dropped/g; do echo 0 > $f; done';
    const rig = await pinnedMount(t, { prepare });
    await rig.leave();
    await rig.here(
      'for f in edited lost made gone/f unrelated t; do echo mine > $f; done; mv t saved; rm -r removed dropped; mkdir kind; echo mine > kind/f',
    );
    await rig.there(
      'for f in edited saved made removed dropped/f kind; do echo theirs > $f; done; rm -r lost gone',
    );
    const synced = await rig.comeBack();
    assert.match(synced.stderr, /edited/);
    assert.equal(synced.status, 1);
    assert.equal(
      await rig.there('grep -r . | LC_ALL=C sort | xargs'),
      'dropped/f:theirs edited:theirs kind:theirs made:theirs removed:theirs saved:theirs unrelated:mine\n',
    );
    assert.match(rig.mount.process.output, /p\/edited.*both sides changed it/);
    await rig.assertConverged();
    const conflicts = await conflictsOf(rig);
    assert.deepEqual(Object.keys(conflicts).sort(), [
      'dropped/f',
      'edited',
      'gone/f',
      'kind',
      'lost',
      'made',
      'removed',
      'saved',
    ]);
    for (const name of ['edited', 'gone/f', 'lost', 'made', 'saved'])
      assert.equal(readFileSync(conflicts[name], 'utf8'), 'mine\n');
    assert.equal(readFileSync(`${conflicts.kind}/f`, 'utf8'), 'mine\n');
    assert.deepEqual([conflicts.removed, conflicts['dropped/f']], [null, null]);
    assert.match((await rig.netfs(['status'])).stdout, /8 conflicts to resolve/);

    await rig.untilCurrent();
    await rig.leave();
    for (const name of ['edited', 'gone/f', 'removed', 'kind']) await resolve(rig, name, 'mine');
    for (const name of ['saved', 'lost', 'dropped/f', 'made']) await resolve(rig, name, 'theirs');
    assert.equal((await rig.comeBack()).status, 0);
    assert.deepEqual(await rig.conflicts(), []);
    assert.equal(
      await rig.there('grep -r . | LC_ALL=C sort | xargs'),
      'dropped/f:theirs edited:mine gone/f:mine kind/f:mine made:theirs saved:theirs unrelated:mine\n',
    );
  });

  test('a repository that both sides committed to is sound, and has both commits', async (t) => {
    for (const [mine, theirs] of [
      ['true', 'true'],
      ['true', 'git gc -q --prune=now'],
      ['git gc -q', 'git gc -q --prune=now'],
    ]) {
      const rig = await pinnedMount(t, { prepare: REPOSITORY });
      const commit = (file, more) =>
        `echo $RANDOM > ${file}; git commit -qam ${file}; ${more}; git rev-parse HEAD`;
      await rig.leave();
      const [myCommit, theirCommit] = [
        (await rig.here(commit('a', mine))).trim(),
        await rig.there(commit('b', theirs)),
      ];
      assert.equal((await rig.comeBack()).status, 1);
      assert.equal(
        await rig.there(`git fsck --no-dangling; git cat-file -e ${myCommit}; git rev-parse HEAD`),
        theirCommit,
      );
      assert.equal(await rig.here('git status -s'), ' M a\n');
      const conflicts = await conflictsOf(rig);
      assert.deepEqual(Object.keys(conflicts), ['.git']);
      assert.equal(
        await shell(`export GIT_DIR="$MINE"; git fsck; git rev-parse HEAD`, {
          env: { MINE: conflicts['.git'] },
        }),
        `${myCommit}\n`,
      );
      await rig.assertConverged();
      await resolve(rig, '.git', 'mine');
      await rig.netfs(['sync', rig.path]);
      assert.equal(
        await rig.there(`git fsck --no-dangling; git cat-file -e ${theirCommit.trim()}; git rev-parse HEAD`),
        `${myCommit}\n`,
      );
    }
  });

  test('a mere git status on either side is no conflict, and staging is', async (t) => {
    const rig = await pinnedMount(t, { prepare: REPOSITORY });
    const look = 'touch -d 2001-01-01 b; git status -s';
    for (const [committer, looker] of [
      [rig.here, rig.there],
      [rig.there, rig.here],
    ]) {
      await rig.leave();
      const head = await committer('echo $RANDOM > a; git commit -qam next; git rev-parse HEAD');
      await looker(look.replace('2001', committer === rig.here ? '2001' : '2002'));
      const { status, stderr } = await rig.comeBack();
      assert.equal(status, 0, stderr);
      assert.equal(await rig.there('git fsck; git status -s; git rev-parse HEAD'), head);
      await rig.untilCurrent();
    }
    await rig.leave();
    await rig.here('echo mine > a; git commit -qam mine');
    await rig.there('echo staged > b; git add b');
    await rig.comeBack();
    assert.deepEqual(Object.keys(await conflictsOf(rig)), ['.git']);
  });

  test('each version of a database is whole with its journal', async (t) => {
    const create = (name, mode) =>
      `sqlite3 ${name} 'pragma journal_mode=${mode}; create table t(x); insert into t values(0)' > /dev/null`;
    const rig = await pinnedMount(t, {
      prepare: [create('wal.db', 'wal'), create('plain.db', 'delete'), create('mine.db', 'wal')].join(';'),
    });
    // The shell is killed, so that the row is only in the log.
    const insert = (name, value) =>
      `(sqlite3 ${name} "insert into t values('${value}')" '.system kill -9 $PPID' || true) 2> /dev/null`;
    const rows = (name) => `sqlite3 ${name} 'pragma integrity_check; select * from t' | xargs`;
    const inode = await rig.there('stat -c %i mine.db');
    await rig.leave();
    await rig.here(
      `${insert('wal.db', 'mine')}; ${insert('plain.db', 'mine')}; sqlite3 mine.db 'insert into t values(1)'; ${insert('mine.db', 2)}`,
    );
    await rig.there(`sqlite3 wal.db "insert into t values('theirs')"; ${insert('plain.db', 'theirs')}`);
    assert.equal((await rig.comeBack()).status, 1);
    assert.equal(await rig.there('ls wal.db*; stat -c %i mine.db'), `wal.db\n${inode}`);
    await rig.assertConverged();
    assert.equal(
      await rig.there([rows('wal.db'), rows('plain.db'), rows('mine.db')].join(';')),
      'ok 0 theirs\nok 0 theirs\nok 0 1 2\n',
    );
    const conflicts = await conflictsOf(rig);
    assert.deepEqual(Object.keys(conflicts).sort(), ['plain.db', 'wal.db']);
    await rig.untilCurrent();
    await resolve(rig, 'wal.db', 'mine');
    assert.equal(await rig.there(rows('wal.db')), 'ok 0 mine\n');
    assert.equal(await shell(rows(conflicts['plain.db'])), 'ok 0 mine\n');
  });

  test('a database waits while a program on the server has it locked', async (t) => {
    const rig = await pinnedMount(t, { prepare: "sqlite3 db 'create table t(x)'" });
    await rig.leave();
    await rig.here("sqlite3 db 'insert into t values(1)'; echo other > other");
    const reader = rig.there(
      "sqlite3 db 'begin; select count(*) from t' '.system touch ../locked; until [ -e ../done ]; do sleep 0.1; done' 'select count(*) from t'",
    );
    await pollUntil('the lock', () => rig.there('test -e ../locked; echo yes'));
    rig.relay.resume();
    await pollUntil(
      'the problem to show',
      async () => /has the database p\/db open/.test((await rig.status()).pinning.problem),
      { timeoutMs: 15_000 },
    );
    assert.equal(await rig.there('cat other; touch ../done'), 'other\n');
    assert.equal(await reader, '0\n0\n');
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.there("sqlite3 db 'select * from t'"), '1\n');
  });
});
