// A watcher on the mount hears what one on the server's own disk does.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import {
  account,
  eventually,
  mountClient,
  needsRoot,
  pollUntil,
  shell,
  start,
  statusOf,
  tempDir,
  withLimits,
} from '../../support/index.mjs';
import {
  assertHears,
  assertSameEvents,
  inotifywait,
  untilWatched,
  watchStatus,
  watchedMount,
} from './rig.mjs';

const FILES = 'mkdir d; echo text > d/file; echo text > top';
const EVERY_CHANGE = [
  'echo text > new',
  'echo more >> d/file',
  'chmod 600 d/file',
  'truncate -s 1 top',
  'mv new d/moved',
  'echo saved > d/temporary; mv d/temporary d/file',
  'mv d/file d/file~; echo saved > d/file; rm d/file~',
  'mkdir e',
  'touch e/inner',
  'mv e d/e',
  'ln -s top soft; ln top hard; mkfifo fifo',
  "cp top $'odd\\xff name'",
  'chmod 700 d',
  'chmod 750 .',
  'rm soft hard fifo',
  'rm -r d',
];

describe('watchers', { concurrency: 2 }, () => {
  test('hear each kind of change on the server, also from a read-only export', async (t) => {
    const rig = await watchedMount(t, FILES, { readWrite: false });
    const outOfSight = ['mv top "$OUTSIDE"', 'mv "$OUTSIDE/top" back'];
    await assertSameEvents(t, rig, ['-r', '.'], [...EVERY_CHANGE, ...outOfSight]);
    assert.equal((await watchStatus(rig.mount)).failed, 0);
  });

  test('hear each kind of change through another mount', async (t) => {
    const rig = await watchedMount(t, FILES);
    const other = await mountClient(t, rig.server);
    await assertSameEvents(t, rig, ['-r', '.'], EVERY_CHANGE, (step) => shell(step, { cwd: other.path }));
  });

  for (const [last, step] of Object.entries({
    'its removal': 'rm d/moved',
    'a save by rename': 'echo saved > d/temporary; mv d/temporary d/moved',
    'a move out of sight': 'mv d/moved "$OUTSIDE"',
    'the removal of its directory': 'rm -r d',
  })) {
    test(`of a file itself follow it until ${last}`, async (t) => {
      const rig = await watchedMount(t, FILES);
      await assertSameEvents(
        t,
        rig,
        ['d/file'],
        ['echo more >> d/file', 'mv d/file d/moved', 'chmod 600 d/moved', step],
      );
    });
  }

  for (const flags of [[], ['--write-back']]) {
    test(`hear the mount's own changes once, ${flags.length > 0 ? 'with' : 'without'} write-back`, async (t) => {
      const rig = await watchedMount(t, `${FILES}; head -c 3M /dev/urandom > large`, { flags });
      const watcher = await rig.watch(['-r', '.']);
      await rig.onMount(`cp large copy; fallocate -l 1M made; : >> top; ${EVERY_CHANGE.join('; ')}
        cp -a /usr/include/linux/netfilter .; sync .; rm -r netfilter; sync .`);
      await rig.onServer('mkfifo last');
      await assertHears(watcher, ['CREATE ./last']);
      assert.equal((await watchStatus(rig.mount)).told, 1);
    });
  }

  test('hear of the removal of what the mount has written, also when its directory is made again', async (t) => {
    // For that long, news of a name that the mount has changed is taken for its own.
    const rig = await watchedMount(t, FILES, { clientEnv: withLimits({ latelyMs: 0 }) });
    await rig.onMount('echo text > d/own');
    const watcher = await rig.watch(['d', 'd/file']);
    await rig.onServer('rm -r d; mkdir d');
    await assertHears(watcher, ['DELETE d/own', 'DELETE d/file', 'DELETE_SELF d/file', 'DELETE_SELF d/']);
  });

  test('hear of the removal of all that is in a directory that they have only just added', async (t) => {
    const rig = await watchedMount(t, FILES);
    const watcher = await rig.watch(['-r', '.']);
    const [worker] = rig.server.workerPids();
    for (let round = 0; round < 5; round++) {
      const dir = `new${round}`;
      await rig.onServer(`mkdir ${dir}`);
      await assertHears(watcher, [`CREATE,ISDIR ./${dir}`]);
      // The watcher hears nothing in it until it has added it.
      await pollUntil('its watch', async () => {
        await rig.onServer(`touch ${dir}/inner`);
        return watcher.events().includes(`ATTRIB ./${dir}/inner`);
      });
      // The mount learns of both at once, and the next directory is likely to have the same inode number.
      process.kill(worker, 'SIGSTOP');
      await rig.onServer(`rm -r ${dir}; mkdir next${round}`).finally(() => process.kill(worker, 'SIGCONT'));
      await assertHears(watcher, [`DELETE ./${dir}/inner`, `DELETE,ISDIR ./${dir}`]);
    }
  });

  test('hear when the server has refused a change that they had heard of', async (t) => {
    const rig = await watchedMount(t, `${FILES}; touch -d '1 hour ago' .`, { flags: ['--write-back'] });
    await rig.onMount('cat top');
    rig.relay.stall();
    await rig.onMount('echo mine > top');
    await rig.onServer('echo theirs > top');
    const watcher = await inotifywait(t, rig.mount.path, ['.']);
    const isFound = async () => (await watchStatus(rig.mount)).watched > 0;
    await pollUntil('the watch', isFound, { timeoutMs: 30_000 });
    rig.relay.resume();
    await assertHears(watcher, ['CLOSE_WRITE ./top']);
    // The emptying and the write may be refused one after the other. A watcher reads again at each event.
    let heard = '';
    await pollUntil("an event after which the server's version shows", async () => {
      if (heard === watcher.stdout) return false;
      heard = watcher.stdout;
      return (await rig.onMount('cat top')) === 'theirs\n';
    });
  });

  test('hear of names that another program has already found to be gone', async (t) => {
    const rig = await watchedMount(t, FILES);
    const watcher = await rig.watch(['-r', '.']);
    start(t, 'bash', ['-c', 'until [ -e end ]; do [ -e temporary ]; [ -e d/file ]; done'], {
      cwd: rig.mount.path,
    });
    for (let round = 0; round < 30; round++) {
      await rig.onServer(`echo text > temporary; mv temporary ${round}`);
      await assertHears(watcher, [`MOVED_TO ./${round}`]);
    }
    await rig.onServer('rm -r d');
    await assertHears(watcher, ['DELETE ./d/file', 'DELETE_SELF ./d/']);
    assert.equal((await watchStatus(rig.mount)).failed, 0);
    await rig.onServer('touch end');
  });

  test('find the new state when they hear of it', async (t) => {
    const rig = await watchedMount(t, 'echo 0 > file');
    await rig.onMount('cat file; ls');
    const reading =
      'inotifywait -qm -e close_write,moved_to --include "/file$" . | while read -r _; do cat file; done';
    const reader = start(t, 'bash', ['-c', reading], { cwd: rig.mount.path });
    await untilWatched(rig.mount);
    let expected = '';
    for (let round = 1; round <= 20; round++) {
      await rig.onServer(round % 2 ? `echo ${round % 10} 1<> file` : `echo ${round % 10} > new; mv new file`);
      expected += `${round % 10}\n`;
      await eventually(() => assert.equal(reader.stdout, expected));
    }
  });

  test('leave a program in a moved directory its place', async (t) => {
    const rig = await watchedMount(t, FILES);
    const watcher = await rig.watch(['.']);
    const inside = start(t, 'bash', ['-c', 'echo in; read -r; /bin/pwd; cat file'], {
      cwd: rig.mounted('d'),
    });
    await eventually(() => assert.equal(inside.stdout, 'in\n'));
    await rig.onServer('mv d moved');
    await assertHears(watcher, ['MOVED_TO,ISDIR ./moved']);
    inside.stdin.end('\n');
    await inside.closed;
    assert.equal(inside.output, `in\n${rig.mounted('moved')}\ntext\n`);
  });

  for (const flags of [['--user=nobody'], ['--user=nobody', '--allow-other']]) {
    test(`of another user hear root's mount with ${flags.join(' ')}`, needsRoot, async (t) => {
      const rig = await watchedMount(t, `${FILES}; chmod 755 .`, { flags, readWrite: false });
      const watcher = start(t, 'inotifywait', ['-q', '-e', 'delete', rig.mounted('d')], account('nobody'));
      await untilWatched(rig.mount);
      await rig.onServer('rm d/file');
      await watcher.closed;
      assert.match(watcher.stdout, /DELETE file/);
    });
  }

  test('are not looked for with watchEvents off, and status says where they cannot be told', async (t) => {
    const rig = await watchedMount(t, '', { flags: ['--no-watch-events'] });
    const { watchEvents, missingFeatures } = await statusOf(rig.mount);
    assert.deepEqual([watchEvents, missingFeatures, rig.helperPid()], [null, [], NaN]);
    const readOnly = await mountClient(t, rig.server, { path: tempDir(t), flags: ['--no-read-write'] });
    assert.match((await watchStatus(readOnly)).problem, /need this mount's own readWrite/);
  });
});
