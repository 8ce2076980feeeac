// What returns before the server has answered, and what programs see meanwhile.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { mountTmpfs } from '../../support/disks.mjs';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  account,
  eventually,
  needsRoot,
  shell,
  statusOf,
  tempDir,
  withLimits,
  within,
} from '../../support/index.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';
import { LIST, writingBack } from './rig.mjs';

const FILES = 'echo one > old; echo two > gone; mkdir empty full; touch full/file';
const EVERY_CHANGE = `mkdir -p d/e; echo text > d/e/new; echo more >> d/e/new; ln d/e/new hard; ln -s d/e soft
  cp d/e/new copy; mv d/e d/f; echo three > old; truncate -s 3 old; chmod 640 old; touch -d 2001-01-01 old
  rm gone; rmdir empty; rm -r full; echo saved > temporary; mv temporary copy; head -c 200000 /dev/zero > zeros`;

function clientClockAhead(t, ms) {
  const preload = join(tempDir(t), 'clock.cjs');
  writeFileSync(preload, `const { now } = Date; Date.now = () => now() + ${ms};`);
  return { NODE_OPTIONS: `--require=${preload}` };
}

describe('write-back', { concurrency: 2 }, () => {
  test('each kind of change returns and shows without the server, and then arrives', async (t) => {
    const rig = await writingBack(t, FILES);
    const local = tempDir(t);
    const expected = await shell(`${FILES}; ${EVERY_CHANGE}; ${LIST}`, { cwd: local });
    assert.equal(
      await rig.withoutServer(`${EVERY_CHANGE}; cat d/f/new old copy; ls`),
      await shell('cat d/f/new old copy; ls', { cwd: local }),
    );
    assert.ok((await statusOf(rig.mount)).writeBack.changes > 15);
    assert.ok(existsSync(rig.onDisk('gone')));
    assert.equal((await rig.sync()).status, 0);
    assert.equal(await rig.onServer(LIST), expected);
    assert.equal(await rig.onMount(LIST), expected);
    assert.equal((await statusOf(rig.mount)).writeBack.changes, 0);
  });

  test('errors that can be known come at once', needsRoot, async (t) => {
    const root = tempDir(t);
    const { uid, gid } = account('daemon');
    const rig = await writingBack(t, `${FILES}; mkdir -m 555 closed; chown -R ${uid}:${gid} .`, { root });
    const { sys, mounted } = rig;
    await rig.withoutServer('mkdir made; touch made/file');
    for (const [code, call] of [
      ['EEXIST', () => sys.mkdir(mounted('made'), 0o755)],
      ['ENOENT', () => sys.unlink(mounted('made/missing'))],
      ['ENOTEMPTY', () => sys.rmdir(mounted('made'))],
      ['ENOTEMPTY', () => sys.rename(mounted('empty'), mounted('full'))],
      ['EACCES', () => sys.writeFile(mounted('closed/file'), '')],
      ['ENAMETOOLONG', () => sys.writeFile(mounted('x'.repeat(256)), '')],
    ])
      await assert.rejects(within(5000, code, call()), { code });
    assert.equal((await rig.sync()).status, 0);
  });

  test('on a disk that is nearly full, a write itself fails', needsRoot, async (t) => {
    const root = tempDir(t);
    await mountTmpfs(root, 'size=4m');
    const rig = await writingBack(t, '', { root });
    await assert.rejects(rig.onMount('head -c 8M /dev/zero > large'), /write error|error writing/);
    assert.equal((await rig.sync()).status, 0);
  });

  for (const aheadMs of [3_600_000, -3_600_000]) {
    test(`stat, git and make see no change when the server answers, with the client's clock ${aheadMs} ms ahead`, async (t) => {
      const project = `git init -q -b main repository; cd repository; echo 1 > source; printf 'out: source\\n\\tcp $< $@\\n' > Makefile
        echo out > .gitignore; git add .; git commit -qm one; git checkout -qb other; mkdir sub; echo 2 | tee source > sub/new
        git add .; git commit -qm two; git checkout -q main; cd ..`;
      const rig = await writingBack(t, project, { clientEnv: clientClockAhead(t, aheadMs) });
      const stat = "stat -c '%n %i %s %y %z %w' d d/file d/link .";
      const before = await rig.withoutServer(`mkdir d; echo text > d/file; ln -s file d/link; ${stat}`);
      await rig.sync();
      assert.equal(await rig.onMount(stat), before);
      // diff-files goes by stat alone.
      await rig.onMount(
        'cd repository; git checkout -q other; make -s; sync .; make -q; git diff-files --quiet',
      );
      await rig.onServer('make -qC repository; echo 3 > repository/source');
      await eventually(async () => assert.equal(await rig.onMount('cd repository; make -s; cat out'), '3\n'));
      await rig.onMount('make -qC repository');
      await rig.server.stop().then(() => rig.server.start());
      assert.equal(await rig.onMount(`sync .; ${stat.slice(0, -2)}`), before.replace(/^\. .*\n/m, ''));
    });
  }

  test("another's change to a new file or directory still shows in its times", async (t) => {
    const rig = await writingBack(t);
    const times = () => rig.onMount("stat -c '%y %z' d d/file");
    await rig.onMount('mkdir d; echo text > d/file; sync .');
    const before = (await times()).split('\n');
    await rig.onServer('echo next > d/file; touch d/other');
    await eventually(async () =>
      assert.ok((await times()).split('\n', 2).every((line) => !before.includes(line))),
    );
    assert.equal(await rig.onMount('cat d/file'), 'next\n');
  });

  test('a name like a lock, or any exclusive one in a busy directory, is decided by the server', async (t) => {
    const rig = await writingBack(t, 'mkdir quiet busy');
    const { sys, relay, mounted, onDisk } = rig;
    writeFileSync(onDisk('busy/news'), '');
    await eventually(() => sys.stat(mounted('busy/news')));
    for (const [name, take] of [
      ['busy/plain', (path) => sys.open(path, 'O_WRONLY|O_CREAT|O_EXCL')],
      ['busy/directory', (path) => sys.mkdir(path, 0o755)],
      ['busy/link', (path) => sys.link(mounted('busy/news'), path)],
      ['quiet/index.lock', (path) => sys.open(path, 'O_WRONLY|O_CREAT|O_EXCL')],
    ]) {
      relay.stall();
      writeFileSync(onDisk(name), '');
      const taken = take(mounted(name));
      assert.ok(await staysPending(taken, 100), name);
      relay.resume();
      await assert.rejects(taken, { code: 'EEXIST' });
    }
  });

  test('git commits on both machines at once', async (t) => {
    const rig = await writingBack(t, 'git init -q -b main; git commit -q --allow-empty -m start');
    const commits = (side) => `for n in $(seq 8); do for try in $(seq 200); do
      old=$(git rev-parse main) && new=$(git commit-tree -p $old -m ${side}$n $old^{tree}) &&
      git update-ref refs/heads/main $new $old 2> /dev/null && break; done; sleep 0.0$n; done`;
    await Promise.all([
      rig.onMount(commits('mount')),
      rig.onServer(commits('server').replace('sleep 0.0', 'sleep 0.2')),
    ]);
    assert.deepEqual(await rig.sync().then(({ status, stderr }) => [status, stderr]), [0, '']);
    assert.equal(await rig.onServer('git fsck --no-dangling; git log --format=%s | sort -u | wc -l'), '17\n');
  });

  test('fsync, and taking or releasing a lock, wait for every earlier change', async (t) => {
    const rig = await writingBack(t, FILES);
    const { sys, mounted } = rig;
    const [file, directory] = [
      await sys.open(mounted('old'), 'O_RDWR'),
      await sys.open(mounted('empty'), 'O_RDONLY'),
    ];
    const barriers = {
      file: () => sys.fsync(file),
      directory: () => sys.fsync(directory),
      flock: () => TRY_LOCK.flock(sys, file),
      unflock: () => sys.flock(file, 'LOCK_UN'),
      fcntl: () => TRY_LOCK.fcntl(sys, file),
      unfcntl: () => sys.lock(file, 'F_SETLK', 'F_UNLCK'),
    };
    for (const [index, [name, barrier]] of Object.entries(barriers).entries()) {
      await rig.withoutServer(`echo ${name} > ${index}`);
      const passed = barrier();
      rig.relay.resume();
      await passed;
      assert.equal(readFileSync(rig.onDisk(`${index}`), 'utf8'), `${name}\n`);
    }
  });

  test('the backlog is short on a working link, and bounded without one', async (t) => {
    const link = { roundTripMs: 10, megabitsPerSecond: 50 };
    const rig = await writingBack(t, '', { link, clientEnv: withLimits({ backlogChanges: 100 }) });
    await rig.onMount('head -c 6M /dev/urandom > large');
    assert.ok(Number(await rig.onServer('stat -c %s large')) > 4 * 2 ** 20);
    await rig.sync();
    rig.relay.stall();
    const made = rig.onMount('mkdir $(seq 150)');
    await eventually(async () => assert.equal((await statusOf(rig.mount)).writeBack.changes, 100));
    assert.ok(await staysPending(made));
    rig.relay.resume();
    await made;
    await rig.sync();
    assert.equal(await rig.onServer('ls | wc -l'), '151\n');
  });
});
