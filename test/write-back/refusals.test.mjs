// A change that was accepted and that the server does not take.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { mountTmpfs } from '../support/disks.mjs';
import { account, eventually, needsRoot, pollUntil, run, tempDir, toolCommand } from '../support/index.mjs';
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
    for (const next of ['echo new > file', 'truncate -s 0 file', 'rm file', 'touch other; mv other file'])
      await assert.rejects(rig.onMount(next), /Input\/output error/);
    assert.equal(await rig.onServer('cat file'), 'theirs\n');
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
    await assert.rejects(rig.sys.rename(rig.mounted('new'), rig.mounted('target')), { code: 'ENOSPC' });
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
