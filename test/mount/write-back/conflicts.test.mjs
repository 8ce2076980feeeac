// netfs conflicts and netfs resolve, on refused changes and on conflicts that are stored as a client stores them.
import assert from 'node:assert/strict';
import { chmodSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { account } from '../../support/accounts.mjs';
import { directory, file, openRefusals, symlink, treeOf } from '../../support/conflicts.mjs';
import {
  mountClient,
  needsRoot,
  pollUntil,
  run,
  shell,
  start,
  startServer,
  statusOf,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { writingBack } from './rig.mjs';

const GIT =
  'export GIT_CONFIG_GLOBAL=/dev/null; git() { command git -c user.name=T -c user.email=t@example.org "$@"; }';

const lacking = await run('which', ['dbus-daemon', 'dbus-monitor', 'gdbus', 'busctl'], { check: false });
const needsDbus = { skip: lacking.status !== 0 && 'needs D-Bus, gdbus and busctl' };

/** The commands, run in the mount's root. */
function commandsOf({ stateDir, mount }, options) {
  const netfs = (...args) =>
    run(toolCommand, [...args, `--state-dir=${stateDir}`], { check: false, cwd: mount.path, ...options });
  return {
    netfs,
    /** By name on the mount. */
    async listed() {
      const { status, stdout } = await netfs('conflicts', '--json', mount.path);
      const { conflicts } = JSON.parse(stdout);
      assert.equal(status, conflicts.length > 0 ? 1 : 0);
      return Object.fromEntries(conflicts.map((each) => [each.path.replace(`${mount.path}/`, ''), each]));
    },
    async resolve(keep, ...paths) {
      const { status, stdout, stderr } = await netfs('resolve', ...paths, `--keep=${keep}`);
      assert.equal(status, 0, stderr);
      return stdout;
    },
  };
}

async function refuse(rig, mine, theirs, count) {
  await rig.withoutServer(mine);
  await rig.onServer(theirs);
  rig.relay.resume();
  await pollUntil('the refusals', async () => (await statusOf(rig.mount))?.writeBack.refused === count);
}

/** A mount without write-back, whose earlier client has left these conflicts. */
async function mountWith(t, root, conflicts, { flags = [], ...options } = {}) {
  const [path, stateDir] = [tempDir(t), tempDir(t)];
  chmodSync(stateDir, 0o755);
  const refusals = openRefusals(stateDir, path, options);
  for (const conflict of conflicts)
    await refusals.addConflict({ reason: 'both sides changed it', kind: 'plain', ...conflict });
  const server = await startServer(t, { root, readWrite: true });
  const mount = await mountClient(t, server, { path, flags: [`--state-dir=${stateDir}`, ...flags] });
  return { stateDir, mount, server };
}

describe('conflicts', { concurrency: 2 }, () => {
  test('a refused file is listed, and resolved each way with no sync before', async (t) => {
    const rig = await writingBack(
      t,
      'mkdir -p sub/d; cd sub; for f in a b c.txt d/e; do echo old > $f; done; chmod 604 a',
      { flags: ['--path=sub'] },
    );
    const { netfs, listed, resolve } = commandsOf(rig);
    await refuse(
      rig,
      'for f in a b c.txt d/e; do echo mine > $f; done; umask 027; echo mine > new',
      'cd sub; for f in a b c.txt new; do echo theirs > $f; done; rm -r d',
      5,
    );
    const conflicts = await listed();
    assert.deepEqual(Object.keys(conflicts).sort(), ['a', 'b', 'c.txt', 'd/e', 'new']);
    assert.equal(readFileSync(conflicts.a.mine, 'utf8'), 'mine\n');
    assert.equal(new Date(conflicts.a.at).toISOString(), conflicts.a.at);
    assert.match(
      (await netfs('conflicts')).stdout,
      /theirs +\/.*\/a\n +mine +\/.*\/sub\/a\n +resolve +netfs resolve /,
    );
    assert.match((await netfs('status')).stdout, /5 conflicts to resolve: run netfs conflicts/);
    for (const wrong of [['a'], ['a', '--keep=all'], ['--keep=mine'], ['a', 'other', '--keep=theirs']])
      assert.equal((await netfs('resolve', ...wrong)).status, 2);

    await resolve('mine', 'a', `${rig.mount.path}/d/e`);
    // The guard still holds for the others.
    await assert.rejects(rig.onMount('echo again > new'));
    await resolve('mine', './new');
    await resolve('theirs', 'b');
    assert.match(await resolve('both', 'c.txt'), /yours is now \/.*\/c\.mine\.txt\n/);
    assert.equal(
      await rig.onServer('cd sub; grep -r . | sort; stat -c %a a new'),
      'a:mine\nb:theirs\nc.mine.txt:mine\nc.txt:theirs\nd/e:mine\nnew:mine\n604\n640\n',
    );
    await rig.onMount('echo again > new');
    const { conflicts: count, writeBack } = await statusOf(rig.mount);
    assert.deepEqual([await listed(), count, writeBack.refusals], [{}, 0, []]);
    assert.deepEqual([(await rig.sync()).stderr, readdirSync(join(rig.stateDir, 'rescued'))], ['', []]);
  });

  test('only a refused removal removes, and parts never replace a file', async (t) => {
    const rig = await writingBack(t, 'echo old | tee gone from mode; head -c 1M /dev/zero > big');
    const { netfs, listed, resolve } = commandsOf(rig);
    await refuse(
      rig,
      'rm gone; mv from to; mkdir made; printf x | dd of=big conv=notrunc status=none',
      'echo theirs | tee gone to made; echo more >> big',
      4,
    );
    assert.equal((await rig.sync()).status, 1);
    assert.equal((await rig.sync()).status, 0);
    const { status, stderr } = await netfs('resolve', '--keep=mine', 'gone', 'to', 'made', 'big');
    assert.equal(status, 1);
    assert.match(stderr, /big: .* only the parts .*\n.*made: there is no copy .*\n.*to: there is no copy/);
    assert.equal(await rig.onServer('ls -A; stat -c %s big'), 'big\nfrom\nmade\nmode\nto\n1048581\n');

    await rig.mount.unmount();
    const conflicts = await listed();
    assert.deepEqual(Object.keys(conflicts).sort(), ['big', 'made', 'to']);
    assert.match((await netfs('resolve', '--keep=both', 'big')).stderr, /is not mounted: mount it first/);
    await resolve('theirs', 'to');
    await rig.mountAgain();
    assert.equal((await statusOf(rig.mount)).conflicts, 2);
    rmSync(conflicts.big.mine);
    assert.deepEqual([Object.keys(await listed()), (await statusOf(rig.mount)).conflicts], [['made'], 1]);
  });

  test('trees, several versions of a path, and names that are not text', async (t) => {
    const [root, outside] = [tempDir(t), tempDir(t)];
    await shell(
      `mkdir merged removed; echo theirs | tee tree merged/{both,theirs} removed/f twice; ln -s ${outside} out`,
      { cwd: root },
    );
    const rig = await mountWith(t, root, [
      {
        path: 'tree',
        files: [directory('tree'), file('tree/d/run', 'mine\n', 0o755), symlink('tree/link', 'd')],
      },
      { path: 'merged', files: [directory('merged'), file('merged/both', 'mine\n')] },
      { path: 'removed', files: [] },
      ...['first\n', 'second\n'].map((text) => ({ path: 'twice', files: [file('twice', text)] })),
      ...['\xfe\x1b', '\xff\x1b'].map((path) => ({ path, files: [file(path, 'odd\n')] })),
      { path: 'out/f', files: [file('out/f', 'mine\n')] },
    ]);
    const { netfs, listed, resolve } = commandsOf(rig);
    assert.ok(!(await netfs('conflicts')).stdout.includes('\x1b'));
    assert.match((await netfs('resolve', 'out/f', '--keep=mine')).stderr, /out is not a directory now/);
    assert.match(
      await resolve('mine', 'tree/', 'merged', 'removed', 'twice'),
      /earlier version .*twice\.mine\n/,
    );
    await shell(
      `${toolCommand} resolve $'\\xff\\e' --keep=mine; test -f $'\\xff\\e'; test ! -e $'\\xfe\\e'; rm $'\\xff\\e'`,
      { cwd: rig.mount.path },
    );
    assert.equal(
      await shell('grep -r . | LC_ALL=C sort; test -x tree/link/run', { cwd: root }),
      'merged/both:mine\nmerged/theirs:theirs\ntree/d/run:mine\ntwice.mine:first\ntwice:second\n',
    );
    assert.deepEqual([Object.keys(await listed()), readdirSync(outside)], [['\ufffd\x1b', 'out/f'], []]);
  });

  test('a database moves with its companions, and a failure changes nothing', async (t) => {
    const root = tempDir(t);
    await shell('echo theirs | tee {a,b,c}.db{,-journal} a.db-shm b.mine.db-wal', { cwd: root });
    const database = (path) => ({
      path,
      kind: 'database',
      files: [file(path, 'mine\n'), file(`${path}-wal`, 'mine\n')],
    });
    const rig = await mountWith(t, root, [
      database('a.db'),
      database('b.db'),
      { ...database('c.db'), files: [] },
    ]);
    const { netfs, listed, resolve } = commandsOf(rig);
    const state = () => shell('grep -r . | LC_ALL=C sort | xargs', { cwd: root });
    const before = await state();
    const limited = commandsOf(rig, { prefix: ['prlimit', '--fsize=2'] });
    assert.match(
      (await limited.netfs('resolve', 'a.db', '--keep=mine')).stderr,
      /stays unresolved \(EFBIG\)/,
    );
    assert.deepEqual([await state(), Object.keys(await listed()).length], [before, 3]);

    await resolve('mine', 'a.db', 'c.db');
    await resolve('both', 'b.db');
    assert.equal(
      await state(),
      'a.db-wal:mine a.db:mine b.db-journal:theirs b.db:theirs b.mine-2.db-wal:mine b.mine-2.db:mine b.mine.db-wal:theirs\n',
    );
    assert.deepEqual(
      [(await netfs('sync', '.')).status, readdirSync(join(rig.stateDir, 'rescued'))],
      [0, []],
    );
  });

  test("a repository gives both sides' commits, and is sound afterwards", async (t) => {
    const [root, mine] = [tempDir(t), tempDir(t)];
    const git = (script, cwd) =>
      shell(`${GIT}; commit() { echo $1 > f; git add f; git commit -qm $1; }; ${script}`, { cwd });
    await git(
      `git init -qb main "it's"; cd "it's"; commit base; cp -a .git f ${mine}; commit theirs; git branch side; git gc -q; commit loose`,
      root,
    );
    await git('commit mine', mine);
    const rig = await mountWith(t, root, [
      { path: "it's/.git", kind: 'repository', files: treeOf(`${mine}/.git`, "it's/.git") },
    ]);
    const { netfs, resolve } = commandsOf(rig);
    const [, fetch] = /commits +(.*)/.exec((await netfs('conflicts', '.')).stdout);
    assert.equal(
      await git(`cd "it's"; ${fetch}; git log -1 --format=%s mine/main`, rig.mount.path),
      'mine\n',
    );
    assert.match(await resolve('mine', "it's/.git"), /under refs\/theirs\//);
    assert.equal(
      await git(
        `cd "it's"; git fsck --full; git gc -q --prune=now; for r in main side theirs/heads/main; do git log -1 --format=%s $r; done; ls -A`,
        root,
      ),
      'mine\ntheirs\nloose\n.git\nf\n',
    );
  });

  test("the owner of root's mount needs no root, and nobody else may resolve", needsRoot, async (t) => {
    const [owner, other] = [account('nobody'), account('daemon')];
    const root = tempDir(t);
    chmodSync(root, 0o755);
    const conflicts = [
      { path: 'd', files: [file('d/f', 'mine\n')] },
      { path: 'gone', files: [] },
      { path: 'e', files: [file('e', 'mine\n')] },
    ];
    const rig = await mountWith(t, root, conflicts, {
      account: owner,
      flags: [`--user=${owner.name}`, '--allow-other'],
    });
    // This one is in the owner's group, and so can read the notes.
    const stranger = commandsOf(rig, { uid: other.uid, gid: owner.gid });
    assert.match((await stranger.netfs('resolve', 'gone', '--keep=theirs')).stderr, /run this as the owner/);
    const { listed, resolve, netfs } = commandsOf(rig, { uid: owner.uid, gid: owner.gid });
    await resolve('mine', 'd', 'gone');
    await commandsOf(rig).resolve('mine', 'e');
    assert.deepEqual([await listed(), (await netfs('sync', '.')).status], [{}, 0]);
    assert.equal(await shell('cat d/f e', { cwd: root }), 'mine\nmine\n');
  });

  // Nobody serves notifications on this bus, so the client tries each program in turn.
  test('a burst makes one notification, through whichever program works', needsDbus, async (t) => {
    const bin = tempDir(t);
    const address = `unix:path=${bin}/bus`;
    writeFileSync(`${bin}/notify-send`, `#!/bin/sh\nprintf '%s\\n' "$@" >> ${bin}/sent; exit 1\n`, {
      mode: 0o755,
    });
    const policy =
      '<policy context="default"><allow send_destination="*" eavesdrop="true"/><allow eavesdrop="true"/></policy>';
    writeFileSync(`${bin}/config`, `<busconfig><listen>${address}</listen>${policy}</busconfig>`);
    const env = { DBUS_SESSION_BUS_ADDRESS: address, PATH: `${bin}:${process.env.PATH}` };
    const bus = start(t, 'dbus-daemon', [`--config-file=${bin}/config`, '--print-address']);
    await pollUntil('the bus', () => bus.stdout);
    const monitor = start(t, 'dbus-monitor', ['--session'], { env });
    await pollUntil('the monitor', () => monitor.stdout);
    const rig = await writingBack(t, '', { clientEnv: env });
    const script = `for f in "<b>it's&\\\\" 2 3 4; do echo text > "$f"; done`;
    await refuse(rig, script, script, 4);
    const notification = /"NetFS: 4 conflicts"\n.* to &lt;b&gt;it's&amp;\\, 2, 3 and 1 more\./g;
    await pollUntil('gdbus and busctl', () => monitor.stdout.match(notification)?.length === 2);
    assert.equal(readFileSync(`${bin}/sent`, 'utf8').match(/^NetFS: /gm).length, 1);
  });
});
