// A change that was accepted and that the server does not take.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountTmpfs } from '../../support/disks.mjs';
import {
  account,
  eventually,
  needsRoot,
  pollUntil,
  run,
  statusOf,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { LIST, writingBack } from './rig.mjs';

async function assertMountShowsServer(rig) {
  await eventually(async () => assert.equal(await rig.onMount(LIST), await rig.onServer(LIST)));
}

describe('a refused change', { concurrency: 2 }, () => {
  test("overwrites nobody's work, is rescued and named, and holds up nothing else", async (t) => {
    const rig = await writingBack(
      t,
      'for name in written edited saved removed log; do echo original > $name; done',
    );
    await rig.withoutServer(`echo mine > written; printf O 1<> edited; echo mine > temporary; mv temporary saved; rm removed
      echo mine > taken; mkdir directory; echo mine > directory/file; echo mine >> log; echo mine > unrelated`);
    await rig.onServer(
      'for name in written edited saved removed taken directory; do echo theirs > $name; done; echo theirs >> log',
    );
    const { status, stderr } = await rig.sync();
    assert.equal(status, 1);
    assert.deepEqual(await rig.refused(), {
      written: ['ESTALE', 'mine\n'],
      edited: ['ESTALE', 'Original\n'],
      saved: ['ESTALE', 'mine\n'],
      removed: ['ESTALE', null],
      taken: ['EEXIST', 'mine\n'],
      directory: ['EEXIST', null],
      'directory/file': ['ECANCELED', 'mine\n'],
    });
    assert.equal(
      await rig.onServer('cat written edited saved removed taken directory'),
      'theirs\n'.repeat(6),
    );
    assert.equal(await rig.onServer('cat log unrelated'), 'original\ntheirs\nmine\nmine\n');
    const named = new RegExp(
      `did not change written: somebody else .* kept in ${rig.stateDir}/rescued/.*/written`,
    );
    for (const text of [stderr, rig.mount.process.output, (await run(toolCommand, ['status'])).stdout])
      assert.match(text, named);
    await assertMountShowsServer(rig);
    assert.equal((await rig.sync()).status, 0);
  });

  test('that was to move a file aside keeps its program from writing over that file', async (t) => {
    const rig = await writingBack(t, 'echo old > file');
    await rig.withoutServer('mv file file.old');
    await rig.onServer('echo theirs > file');
    rig.relay.resume();
    await pollUntil('the refusal', () => rig.mount.process.output.includes('ESTALE'));
    // No pause is long enough for the program to have learned of it.
    await sleep(6000);
    for (const next of ['echo new > file', 'truncate -s 0 file', 'rm file', 'touch other; mv other file'])
      await assert.rejects(rig.onMount(next), /Input\/output error/);
    assert.equal(await rig.onServer('cat file'), 'theirs\n');
    assert.match(rig.mount.process.output, /a change to file has failed, .*: run netfs sync/);
    assert.equal((await rig.sync()).status, 1);
    await rig.onMount('echo new > file');
  });

  test('is reported by one fsync, by netfs sync all the same, and by its own descriptor for good', async (t) => {
    const rig = await writingBack(t, 'touch file other');
    const { sys, mounted } = rig;
    const [fd, other] = [
      await sys.open(mounted('file'), 'O_WRONLY'),
      await sys.open(mounted('other'), 'O_RDONLY'),
    ];
    rig.relay.stall();
    await sys.write(fd, 'mine');
    await rig.onServer('echo theirs > file');
    rig.relay.resume();
    await assert.rejects(sys.fsync(other), { code: 'EIO' });
    await sys.fsync(other);
    for (const call of [() => sys.write(fd, 'more'), () => sys.fsync(fd), () => sys.close(fd)])
      await assert.rejects(call(), { code: 'EIO' });
    assert.equal((await rig.sync()).status, 1);
  });

  test('on a full disk is never renamed over a good file, and is rescued whole', needsRoot, async (t) => {
    const root = tempDir(t);
    await mountTmpfs(root, 'size=8m');
    const rig = await writingBack(t, 'echo good > target; echo good > later', { root });
    await rig.withoutServer('seq 30000 > new; mv new target; seq 30000 > next; rm later');
    await rig.onServer('head -c $((8 * 1024 * 1024 - 140000)) /dev/zero > filler');
    assert.equal((await rig.sync()).status, 1);
    const whole = await rig.onServer('seq 30000');
    assert.deepEqual(await rig.refused(), {
      target: ['ENOSPC', whole],
      next: ['ENOSPC', whole],
      later: ['ENOSPC', null],
    });
    assert.equal(await rig.onServer('ls'), 'filler\nlater\ntarget\n');
    assert.equal(await rig.onServer('cat target later'), 'good\ngood\n');
    await assertMountShowsServer(rig);
    await rig.onMount('rm filler; seq 30000 > new; mv new target; sync .');
    assert.equal(readFileSync(rig.onDisk('target'), 'utf8'), whole);
  });

  test('on a full disk stops git at its next lock file', needsRoot, async (t) => {
    const root = tempDir(t);
    await mountTmpfs(root, 'size=8m');
    const rig = await writingBack(t, '', { root });
    await rig.withoutServer('seq 30000 > object');
    await rig.onServer('head -c $((8 * 1024 * 1024 - 140000)) /dev/zero > filler');
    rig.relay.resume();
    const locking = rig.sys.open(rig.mounted('main.lock'), 'O_WRONLY|O_CREAT|O_EXCL');
    await assert.rejects(locking, { code: 'ENOSPC' });
    assert.doesNotMatch(await rig.onServer('ls'), /lock/);
  });

  test(
    'on a disk that is full for a moment leaves no lock file, and git works again',
    needsRoot,
    async (t) => {
      const root = tempDir(t);
      await mountTmpfs(root, 'size=8m');
      const rig = await writingBack(t, 'git init -q; echo 1 > file; git add file; git commit -qm first', {
        root,
      });
      const { sys, mounted } = rig;
      const [index, empty] = await Promise.all(
        ['index.lock', 'HEAD.lock'].map((name) =>
          sys.open(mounted(`.git/${name}`), 'O_WRONLY|O_CREAT|O_EXCL'),
        ),
      );
      await rig.withoutServer('seq 30000 > object');
      await sys.write(index, 'an index');
      for (const fd of [index, empty]) await sys.close(fd);
      await sys.rename(mounted('.git/index.lock'), mounted('.git/index'));
      await sys.unlink(mounted('.git/HEAD.lock'));
      await rig.onServer('cat /dev/zero > filler 2> /dev/null || true');
      rig.relay.resume();
      await eventually(async () => assert.equal(await rig.onServer('find -name "*.lock"'), ''));
      await rig.onServer('rm filler');
      await eventually(async () =>
        assert.deepEqual(Object.keys(await rig.refused()), ['object', '.git/index']),
      );
      // The first program to take a lock is told of the full disk, and no other.
      await assert.rejects(rig.onMount('echo 2 > file; git commit -qam second'), /No space left/);
      await rig.onMount('git commit -qam second; git fsck');
      assert.equal((await rig.sync()).status, 1);
      assert.equal(await rig.onServer('git show HEAD:file'), '2\n');
    },
  );

  for (const [how, save] of Object.entries({
    'sed -i': 'sed -i "s/.*/$n/" file',
    'a temporary file of one name': 'echo $n > file.new; mv file.new file',
    'a backup that is removed': 'mv file file~; echo $n > file; rm file~',
  })) {
    test(`that is followed by 400 saves through ${how} is rescued once, and leaves nothing`, async (t) => {
      const rig = await writingBack(t, 'echo 0 > file');
      rig.relay.stall();
      await rig.onMount(`for n in $(seq 400); do ${save}; done`);
      await rig.onServer('echo theirs > file');
      const { status, stderr } = await rig.sync();
      assert.equal(status, 1);
      assert.match(stderr, / file: somebody else has /);
      assert.ok(stderr.trim().split('\n').length <= 2, stderr);
      assert.equal(await rig.onServer(`cat $(find ${rig.stateDir}/rescued -type f)`), '400\n');
      assert.equal(await rig.onServer('ls -A; cat file'), 'file\ntheirs\n');
      await assertMountShowsServer(rig);
    });
  }

  test('leaves the rest of the cache alone', async (t) => {
    const rig = await writingBack(
      t,
      'mkdir a b; echo old > a/file; for n in $(seq 20); do echo $n > b/$n; done',
    );
    const read = () => rig.onMount('ls -l b; cat b/*');
    const misses = async () => (await statusOf(rig.mount)).cache.metadata.misses;
    await read();
    await rig.withoutServer('echo mine > a/file');
    await rig.onServer('echo theirs > a/file');
    assert.equal((await rig.sync()).status, 1);
    const before = await misses();
    await read();
    assert.equal(await misses(), before);
    assert.equal(await rig.onMount('cat a/file'), 'theirs\n');
  });

  test('after the switch was turned off is rescued, and later ones fail at once', async (t) => {
    const rig = await writingBack(t, '', { readWrite: false, config: { readWrite: true } });
    await rig.withoutServer("printf mine > $'odd\\nname\\xff'");
    rig.server.reload({ readWrite: false });
    await eventually(() => assert.match(rig.server.output, /readWrite = false/));
    const { status, stderr } = await rig.sync();
    assert.equal(status, 1);
    assert.match(stderr, /^netfs sync: .* odd\\nname.: it is read-only now \(EROFS\).*\n$/);
    assert.equal(await rig.onServer(`cat ${rig.stateDir}/rescued/*/odd*`), 'mine');
    await assert.rejects(rig.sys.mkdir(rig.mounted('later'), 0o755), { code: 'EROFS' });
    await assertMountShowsServer(rig);
  });

  test("is rescued for the mount's user, when root has mounted for them", needsRoot, async (t) => {
    const { name, uid } = account('nobody');
    const rig = await writingBack(t, '', { flags: [`--user=${name}`] });
    await rig.withoutServer('echo mine > taken');
    await rig.onServer(`touch taken; chmod 755 ${rig.stateDir}/..`);
    const [, keptAs] = /kept in (.*)/.exec((await rig.sync()).stderr);
    assert.equal((await run('cat', [keptAs], { uid })).stdout, 'mine\n');
    assert.notEqual((await run('cat', [keptAs], { uid: account('daemon').uid, check: false })).status, 0);

    // Also what release 0.1.0 has left to root, and the notes of why.
    const { gid } = account('nobody');
    const rescued = join(rig.stateDir, 'rescued');
    await rig.onServer(`install -d -m 750 -g ${gid} ${rescued}/old ${rescued}/old/src`);
    await rig.onServer(`install -m 600 -o ${uid} /dev/null ${rescued}/old/src/a.c`);
    await rig.mount.unmount();
    await rig.mountAgain();
    const asOwner = (...args) => run(args[0], args.slice(1), { uid, check: false });
    const { stdout } = await asOwner('find', rescued, '-type', 'f');
    assert.deepEqual(stdout.trim().split('\n').sort(), [keptAs, `${rescued}/old/src/a.c`]);
    assert.equal((await rig.sync()).status, 1);
    assert.equal((await asOwner('sh', '-c', 'rm -r "$0"/*', rescued)).status, 0);
    assert.deepEqual(await rig.sync().then(({ status, stderr }) => [status, stderr]), [0, '']);
  });
});
