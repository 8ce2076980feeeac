// Telling of a change makes none, and shows nobody a state that was only acted out.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { runCommands } from '../../../dist/client/watch-helper/run-commands.js';
import { mountTmpfs } from '../../support/disks.mjs';
import {
  eventually,
  needsRoot,
  pollUntil,
  run,
  signalIfAlive,
  start,
  tempDir,
} from '../../support/index.mjs';
import { assertHears, reportOf, watchStatus, watchedMount } from './rig.mjs';

const LIST = "find -mindepth 1 -printf '%p %y %s %T@\\n' | sort";
/**
 * `file` and `d/inner` are always there with their text, and a temporary name is gone for good after its round.
 * The pause sets the pace, and waits for nothing.
 */
const churn = (rounds) => `for n in $(seq ${rounds}); do
  echo text > t$n; mv t$n file; echo text > d/t$n; mv d/t$n d/inner; mkdir m$n; rmdir m$n; echo $n > round.new; mv round.new round; sleep 0.002
done`;
const FILES = 'mkdir d; echo text > file; echo text > d/inner; echo 1 > round';

const CHECKER = `
import os, sys
checks = 0
while not os.path.exists('end'):
    for name in ('file', 'd/inner'):
        assert os.stat(name).st_size == 5 and open(name).read() == 'text\\n', name
    for entry in os.scandir('.'):
        assert len(entry.name) < 20 and entry.inode() < 2 ** 52, entry.name
    past = int(open('round').read()) - 30
    for n in range(max(past - 10, 1), past):
        assert not os.path.lexists(f't{n}') and not os.path.lexists(f'm{n}'), n
    checks += 1
print(checks)`;

describe('acting out', { concurrency: 2 }, () => {
  test('sends no change and journals none, though the helper is killed again and again', async (t) => {
    const rig = await watchedMount(t, FILES, { flags: ['--write-back'] });
    const watcher = await rig.watch(['-r', '.']);
    const changing = rig.onServer(churn(300));
    for (let kills = 0; kills < 5; kills++) {
      const { told } = await watchStatus(rig.mount);
      signalIfAlive(await pollUntil('a helper', rig.helperPid), 'SIGKILL');
      await rig.onServer(`mkfifo after-${kills}`);
      await eventually(async () => assert.ok((await watchStatus(rig.mount)).told > told));
    }
    await changing;
    const expected = await rig.onServer(`mkfifo last; ${LIST}`);
    await assertHears(watcher, ['CREATE ./last'], { timeoutMs: 60_000 });
    const { writeBack, watchEvents } = await reportOf(rig.mount);
    assert.deepEqual([writeBack.delivered, writeBack.changes, watchEvents.problem], [0, 0, null]);
    assert.deepEqual([await rig.onServer(LIST), await rig.onMount(LIST)], [expected, expected]);
  });

  test('shows other programs nothing but the truth', async (t) => {
    const rig = await watchedMount(t, FILES);
    await rig.watch(['-r', '.', 'file']);
    const checker = start(t, 'python3', ['-c', CHECKER], { cwd: rig.mount.path });
    await rig.onServer(`${churn(400)}; touch end`);
    assert.equal((await checker.waitForExit(60_000)).status, 0, checker.output);
    assert.ok(Number(checker.stdout) > 0 && (await watchStatus(rig.mount)).told > 100);
    assert.equal((await watchStatus(rig.mount)).failed, 0);
  });

  test("gives a process with the dead helper's pid the real file system", needsRoot, async (t) => {
    const rig = await watchedMount(t, FILES);
    const reuse = `echo $(($1 - 1)) > /proc/sys/kernel/ns_last_pid; bash -c '[ $$ = $0 ] && exec rm file' $1; true`;
    await pollUntil(
      'the pid to be reused',
      async () => {
        await rig.onMount('ls');
        const pid = await pollUntil('a helper', rig.helperPid);
        process.kill(pid, 'SIGKILL');
        await pollUntil('its end', () => !existsSync(`/proc/${pid}`));
        await run('bash', ['-c', reuse, 'bash', pid], { cwd: rig.mount.path });
        return !existsSync(rig.onDisk('file'));
      },
      { timeoutMs: 60_000 },
    );
  });

  test('leaves alone what is mounted inside the mount', needsRoot, async (t) => {
    const rig = await watchedMount(t, FILES);
    const watcher = await rig.watch(['-r', '.']);
    await mountTmpfs(rig.mounted('d'), 'size=1m');
    await rig.onMount('echo local > d/inner; touch -d @1 d/inner');
    await rig.onServer('echo more >> d/inner; rm d/inner; touch d/new; mkfifo last');
    await assertHears(watcher, ['CREATE ./last']);
    assert.equal(await rig.onMount('stat -c "%n %Y" d/*; umount d'), 'd/inner 1\n');
  });

  test('does nothing in a directory that is not its mount', (t) => {
    const mountPoint = tempDir(t);
    writeFileSync(`${mountPoint}/file`, 'text');
    assert.throws(() => runCommands({ mountPoint, password: 'secret' }), /no longer at its mount point/);
    assert.deepEqual(
      [readdirSync(mountPoint), readFileSync(`${mountPoint}/file`, 'utf8')],
      [['file'], 'text'],
    );
  });

  test('is not done for a mount that nobody watches, and ends with the client', async (t) => {
    const rig = await watchedMount(t, FILES);
    await rig.onMount('cat file d/inner');
    await rig.onServer(churn(50));
    const helper = await pollUntil('a helper', rig.helperPid);
    assert.deepEqual(await watchStatus(rig.mount), {
      problem: null,
      watched: 0,
      starting: 0,
      polled: 0,
      told: 0,
      failed: 0,
    });
    rig.mount.process.signal('SIGKILL');
    await pollUntil('its end', () => !existsSync(`/proc/${helper}/fd/0`));
  });
});
