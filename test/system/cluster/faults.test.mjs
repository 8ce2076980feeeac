// Clients run git, SQLite, a locked counter and checked writes while the nodes are killed and cut off in turn.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { needsRoot, pollUntil, start, tempDir } from '../../support/index.mjs';
import { FAULTS, PATIENTLY, startServedCluster, untilSound } from './rig.mjs';

const LOAD = fileURLToPath(new URL('load.py', import.meta.url));
const KINDS = ['files', 'counter', 'sqlite', 'git'];
const CLIENTS = ['a', 'b'];
const TURNS = Number(process.env.NETFS_CLUSTER_TURNS ?? 1);
const env = {
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_AUTHOR_NAME: 'Test',
  GIT_AUTHOR_EMAIL: 'test@example.org',
  GIT_COMMITTER_NAME: 'Test',
  GIT_COMMITTER_EMAIL: 'test@example.org',
};

const PREPARE = `
  printf %10d 0 > counter
  mkdir db
  sqlite3 db/shared.sqlite 'CREATE TABLE total (n); INSERT INTO total VALUES (0); CREATE TABLE rounds (client, number, filler)'
  git init -q --template= --bare git/shared.git
  git -C git/shared.git config receive.autogc false
  for client in ${CLIENTS.join(' ')}; do
    mkdir -p files/$client
    touch files/$client/{log,latest}
    git init -q --template= git/$client
  done`;

function startLoad(t, mount, kind, client, stopFile) {
  const program = start(t, 'python3', [LOAD, kind, client, stopFile], {
    prefix: mount.machine.prefix,
    cwd: mount.path,
    env,
  });
  const rounds = () =>
    program.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  return {
    kind,
    client,
    program,
    done: () => rounds().filter(({ error }) => !error),
    failed: () => rounds().filter(({ error }) => error),
  };
}

/** Two rounds, since the first may have begun earlier. One of git's is long enough. */
async function untilAllProgress(loads) {
  for (const [load, before] of loads.map((each) => [each, each.done().length])) {
    const { kind, client, program } = load;
    await pollUntil(
      `${kind} on ${client}`,
      () => !program.running || load.done().length >= before + (kind === 'git' ? 1 : 2),
      PATIENTLY,
    ).catch((error) => assert.fail(`${error.message}: ${load.failed().at(-1)?.error}`));
    assert.ok(program.running, program.stderr);
  }
}

const lines = (text) => text.split('\n').slice(0, -1);

function assertEachOnce(found, acknowledged) {
  assert.equal(new Set(found).size, found.length, 'a change was repeated');
  assert.deepEqual(
    acknowledged.filter((each) => !found.includes(each)),
    [],
    'acknowledged changes were lost',
  );
}

test('while nodes are killed and cut off in turn', needsRoot, async (t) => {
  const { cluster, root, mount } = await startServedCluster(t);
  const onVolume = (script) => cluster.nodes[0].shell(script, { cwd: root, env, timeoutMs: 180_000 });
  await onVolume(PREPARE);
  const stopFile = join(tempDir(t), 'stop');
  const [mounts, loads] = [[], []];
  for (const client of CLIENTS) {
    mounts.push(await mount());
    loads.push(...KINDS.map((kind) => startLoad(t, mounts.at(-1), kind, client, stopFile)));
  }
  await untilAllProgress(loads);
  // A round of git's takes a minute on two cores, so it runs on through several faults.
  const quickLoads = loads.filter(({ kind }) => kind !== 'git');

  const faults = Array(TURNS).fill(Object.values(FAULTS)).flat();
  for (const [index, [cause, mend]] of faults.entries()) {
    const victim = mounts[index % mounts.length];
    const node = await victim.nodeInUse();
    await cause(node);
    await untilAllProgress(quickLoads);
    assert.notEqual(await victim.nodeInUse(), node);
    await mend(node);
    await untilSound(cluster);
  }
  await untilAllProgress(quickLoads);
  // Each ends with a round that succeeds after this.
  writeFileSync(stopFile, '');
  for (const { program } of loads)
    assert.equal((await program.waitForExit(PATIENTLY.timeoutMs)).status, 0, program.stderr);
  for (const load of loads) {
    const errors = [...new Set(load.failed().map(({ error }) => error.trim()))];
    t.diagnostic(
      `${load.kind} on ${load.client}: ${load.done().length} rounds done, ${load.failed().length} failed ${JSON.stringify(errors)}`,
    );
  }
  const loadsOf = (kind) => loads.filter((load) => load.kind === kind);
  const roundsOf = ({ client, done }) => done().map(({ number }) => `${client} ${number}`);

  await t.test('every change to files is made once, and none fails', async () => {
    for (const load of loadsOf('files')) {
      assert.deepEqual(load.failed(), []);
      const expected = roundsOf(load);
      assert.deepEqual(lines(await onVolume(`cat files/${load.client}/log`)), expected);
      const contents = await onVolume(
        `cd files/${load.client}; for file in $(ls -v */*); do echo $file $(uniq -c $file); done`,
      );
      assert.deepEqual(
        lines(contents),
        expected.map((round, at) => `${at + 1}/final 20000 ${round}`),
      );
      assert.equal(Number(await onVolume(`cat files/${load.client}/latest`)), expected.length);
    }
  });

  await t.test('a lock has one holder at a time', async () => {
    const values = loadsOf('counter').flatMap((load) => load.done().map(({ result }) => result));
    assert.equal(new Set(values).size, values.length, 'two holders read the same value');
    assert.equal(Number(await onVolume('cat counter')), Math.max(...values));
  });

  await t.test('SQLite has every commit, once', async () => {
    const query = (sql) => onVolume(`sqlite3 db/shared.sqlite "${sql}"`);
    assert.equal(await query('PRAGMA integrity_check'), 'ok\n');
    const found = lines(await query("SELECT client || ' ' || number FROM rounds"));
    assertEachOnce(found, loadsOf('sqlite').flatMap(roundsOf));
    assert.equal(Number(await query('SELECT n FROM total')), found.length);
  });

  await t.test('git has every commit that was pushed', async () => {
    await onVolume('for repository in git/*; do git -C $repository fsck --strict; done');
    const pushed = loadsOf('git').flatMap((load) => load.done().map(({ result }) => result));
    assertEachOnce(lines(await onVolume('git -C git/shared.git rev-list --all')), pushed);
  });
});
