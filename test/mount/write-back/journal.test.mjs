// What was accepted outlasts the client.
import assert from 'node:assert/strict';
import { appendFileSync, readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { mountTmpfs } from '../../support/disks.mjs';
import {
  clientCommand,
  eventually,
  mountAt,
  needsRoot,
  pollUntil,
  run,
  start,
  startServer,
  statusOf,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';
import { journalsOf, largestJournalOf, writingBack } from './rig.mjs';

const CHANGES = 'mkdir d; echo one >> log; echo text > d/a; mv d/a d/b; echo two >> log; echo next > d/a';
const RESULT = ['cat log d/a d/b', 'one\ntwo\nnext\ntext\n'];

describe('the journal', { concurrency: 2 }, () => {
  test('is delivered at the next start after kill -9, also without write-back', async (t) => {
    const rig = await writingBack(t);
    await rig.killAfter(CHANGES);
    assert.equal(await rig.onServer('ls'), '');
    // The start of a record that was never finished.
    appendFileSync(largestJournalOf(rig), Buffer.from([200, 0, 0, 0, 1]));
    await rig.mountAgain(rig.server, [`--state-dir=${rig.stateDir}`]);
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
    assert.equal(await rig.onMount(RESULT[0]), RESULT[1]);
    assert.deepEqual(journalsOf(rig), []);
  });

  test('repeats nothing that the server had done, though that was killed too', async (t) => {
    const rig = await writingBack(t);
    rig.relay.stall(['down']);
    await rig.onMount(CHANGES);
    await eventually(async () => assert.equal(await rig.onServer(RESULT[0]), RESULT[1]));
    await Promise.all([rig.mount.process.kill(), rig.server.kill()]);
    await run('fusermount3', ['-uz', rig.mount.path]);
    await rig.server.start();
    await rig.mountAgain(rig.server);
    assert.match(rig.mount.process.output, /delivering \d+ changes/);
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
    assert.equal((await rig.sync()).status, 0);
  });

  test('outlasts an outage far beyond the timeout, which netfs sync waits out with progress on a terminal', async (t) => {
    const rig = await writingBack(t, '', { flags: ['--timeout=1'] });
    await rig.withoutServer(CHANGES);
    await rig.server.stop();
    rig.relay.cut();
    await assert.rejects(rig.onMount('sync .'), /Input\/output error/);
    const sync = start(t, 'script', [
      '-qec',
      `stty cols 200; ${toolCommand} sync ${rig.mount.path}`,
      '/dev/null',
    ]);
    await eventually(() => assert.match(sync.output, /\d+ changes \(.*\) still to deliver; /));
    assert.ok(await staysPending(sync.exited, 1500));
    await rig.server.start();
    rig.relay.resume();
    assert.equal((await sync.waitForExit()).status, 0);
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
  });

  test('keeps the client after an unmount until the server has everything', async (t) => {
    const rig = await writingBack(t);
    await rig.withoutServer(CHANGES);
    const unmounted = rig.mount.unmount();
    assert.ok(await staysPending(unmounted, 1000));
    rig.relay.resume();
    assert.equal((await unmounted).status, 0);
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
    assert.deepEqual(journalsOf(rig), []);
  });

  test('is waited for by netfs sync after an unmount', async (t) => {
    const rig = await writingBack(t);
    await rig.withoutServer(CHANGES);
    rig.relay.refuse();
    rig.relay.cut();
    const unmounted = rig.mount.unmount();
    await pollUntil('the unmount', () => !mountAt(rig.mount.path));
    const sync = start(t, toolCommand, ['sync', rig.mount.path]);
    await pollUntil('netfs sync to say that it waits', () => sync.output.includes('still waiting'));
    rig.relay.resume();
    assert.equal((await sync.waitForExit()).status, 0, sync.output);
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
    await unmounted;
  });

  test('on a full disk makes changes wait for the server, and loses none', needsRoot, async (t) => {
    const small = tempDir(t);
    await mountTmpfs(small, 'size=256k');
    const rig = await writingBack(t, '', { stateDir: join(small, 'state') });
    const work = 'for n in 1 2 3 4; do seq 100000 > new; mv new $n; done';
    await rig.onMount(`${work}; ${CHANGES}`);
    assert.equal((await rig.sync()).status, 0);
    assert.match(rig.mount.process.output, /cannot write the journal \(ENOSPC\).*make room in stateDir/);
    assert.equal(await rig.onServer('for n in 1 2 3 4; do seq 100000 | cmp - $n; done'), '');
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
  });

  test('stays if the client is stopped while the server is away, and never goes to another export', async (t) => {
    const rig = await writingBack(t);
    await rig.withoutServer(CHANGES);
    rig.relay.refuse();
    rig.relay.cut();
    assert.equal((await rig.mount.process.stop()).status, 1);
    assert.match(rig.mount.process.output, /mount it again to deliver/);
    const other = await startServer(t, { readWrite: true });
    await rig.mountAgain(other);
    assert.match(rig.mount.process.output, /an earlier mount has left \d+ changes/);
    await rig.mount.unmount();
    assert.deepEqual(readdirSync(other.root), []);
    await rig.mountAgain(rig.server);
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
  });

  test('that is damaged gives what comes before the damage, and says so', async (t) => {
    const rig = await writingBack(t);
    await rig.killAfter(CHANGES);
    const path = largestJournalOf(rig);
    writeFileSync(path, readFileSync(path, 'latin1').replace('two\n', 'twO\n'), 'latin1');
    await rig.mountAgain();
    assert.equal(await rig.onServer('cat log d/*'), 'one\ntext\n');
    assert.match(rig.mount.process.output, /is damaged, so its last changes are missing.*\.damaged/);
  });

  test('does not grow with what has been delivered', async (t) => {
    const rig = await writingBack(t, '', { link: {} });
    await rig.onMount('for n in $(seq 12); do dd if=/dev/zero of=file bs=1M count=8 status=none; done');
    const bytes = () => journalsOf(rig).reduce((sum, path) => sum + statSync(path).size, 0);
    assert.ok(bytes() < 64 * 2 ** 20);
    await eventually(() => assert.ok(bytes() < 2048));
  });

  test('needs a place, which is checked before mounting', async (t) => {
    const [server, path] = [await startServer(t, { readWrite: true }), tempDir(t)];
    for (const [flag, status, message] of [
      [`--state-dir=${path}/state`, 2, /stateDir .* is inside the mount/],
      ['--state-dir=/dev/null/state', 1, /cannot keep the write-back journal in .*: set stateDir/],
      ['--consistency=strict', 2, /writeBack cannot keep what consistency = "strict" promises/],
    ]) {
      const result = await run(
        clientCommand,
        ['--server=127.0.0.1', `--port=${server.port}`, '--write-back', flag, path],
        { check: false },
      );
      assert.equal(result.status, status);
      assert.match(result.stderr, message);
    }
  });

  test('is not used with a server that has nowhere to keep its ledger', async (t) => {
    const rig = await writingBack(t, '', { env: { XDG_STATE_HOME: '/dev/null' } });
    await rig.onMount(CHANGES);
    assert.equal(await rig.onServer(RESULT[0]), RESULT[1]);
    const { missingFeatures, writeBack } = await statusOf(rig.mount);
    assert.deepEqual([missingFeatures, writeBack.delivered], [['writeBack', 'claims'], 0]);
  });
});
