// The disks on which either end keeps its state.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { mountTmpfs } from '../../support/disks.mjs';
import {
  eventually,
  mountClient,
  needsRoot,
  pollUntil,
  run,
  shell,
  start,
  statusOf,
  tempDir,
} from '../../support/index.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';
import { tracedTo, unsyncedIn } from '../../support/sync-trace.mjs';
import { journalsOf, writingBack } from './rig.mjs';

const WORK = 'mkdir d; for n in $(seq 20); do echo $n > d/$n; echo $n >> log; done';

/** The tables of disks and of shown inode numbers are meant to last. */
const filesBelow = async (path) =>
  (await shell(`find ${path} -type f -not -path '*/disks-*' -not -path '*/shown/*'`))
    .split('\n')
    .filter(Boolean);

async function smallDisk(t) {
  const path = tempDir(t);
  await mountTmpfs(path, 'size=1m');
  return {
    path,
    fill: (spareKiB = 0) =>
      shell(`cat /dev/zero > filler || true; truncate -s -${spareKiB}K filler`, { cwd: path }),
    empty: () => rmSync(join(path, 'filler')),
  };
}

async function assertWorkArrives(rig) {
  await rig.onMount(WORK);
  assert.equal((await rig.sync()).status, 0);
  assert.equal(await rig.onServer('seq 20 | cmp - log; ls d | wc -l'), '20\n');
}

async function assertWritesBackAgain(rig) {
  await eventually(async () => assert.equal((await statusOf(rig.mount)).writeBack.problem, null));
  await rig.onMount('mkdir later; echo text > later/file');
  assert.equal((await rig.sync()).status, 0);
  assert.ok((await statusOf(rig.mount)).writeBack.delivered > 0);
}

describe('a full disk', { concurrency: 2, ...needsRoot }, () => {
  for (const spareKiB of [0, 64])
    test(`for the server's state, with ${spareKiB} KiB free, makes changes wait and succeed`, async (t) => {
      const disk = await smallDisk(t);
      await disk.fill(spareKiB);
      const rig = await writingBack(t, '', { env: { XDG_STATE_HOME: disk.path } });
      await assertWorkArrives(rig);
      assert.match((await statusOf(rig.mount)).writeBack.problem, /its state directory \(ENOSPC\)/);
      disk.empty();
      await assertWritesBackAgain(rig);
    });

  test("for the server's state stops no mount that has its room already", async (t) => {
    const disk = await smallDisk(t);
    const rig = await writingBack(t, '', { env: { XDG_STATE_HOME: disk.path } });
    await disk.fill();
    await assertWorkArrives(rig);
  });

  test("for the server's state refuses no change that was accepted", async (t) => {
    const disk = await smallDisk(t);
    const rig = await writingBack(t, '', { env: { XDG_STATE_HOME: disk.path } });
    await rig.withoutServer('echo text > file');
    await shell('rm netfs/receipts-*/*', { cwd: disk.path });
    await disk.fill();
    rig.relay.resume();
    await eventually(() => assert.match(rig.mount.process.output, /its state directory \(ENOSPC\)/));
    disk.empty();
    assert.equal((await rig.sync()).status, 0);
    assert.equal(await rig.onServer('cat file'), 'text\n');
  });

  test('for stateDir is mounted all the same, without litter', async (t) => {
    const disk = await smallDisk(t);
    await disk.fill();
    const rig = await writingBack(t, '', { stateDir: join(disk.path, 'state') });
    await assertWorkArrives(rig);
    assert.match((await statusOf(rig.mount)).writeBack.problem, /make room in stateDir/);
    await eventually(() => assert.deepEqual(journalsOf(rig), []));
    disk.empty();
    await assertWritesBackAgain(rig);
    await rig.mount.unmount();
    assert.deepEqual(await filesBelow(disk.path), []);
  });
});

test('changes wait for the server for as long as the journal cannot be synced', needsRoot, async (t) => {
  const rig = await writingBack(t);
  const injection = ['-f', '-etrace=fdatasync', '-einject=fdatasync:error=EIO', `-p${rig.mount.pid}`];
  const strace = start(t, 'strace', injection);
  await pollUntil('strace', () => strace.output.includes('attached'));
  await rig.onMount('mkdir early');
  const assertIsReported = async () =>
    assert.match((await statusOf(rig.mount)).writeBack.problem, /\(EIO\).*check the disk of stateDir/);
  await eventually(assertIsReported);

  rig.relay.stall();
  const made = rig.onMount('mkdir waiting');
  assert.ok(await staysPending(made));
  rig.relay.resume();
  await made;
  await assertIsReported();
  await strace.stop();
  await assertWritesBackAgain(rig);
});

test('killed clients leave nothing at either end, once another has run', async (t) => {
  const serverState = tempDir(t);
  const rig = await writingBack(t, '', { env: { XDG_STATE_HOME: serverState } });
  await rig.killAfter('echo one >> log');
  await rig.mountAgain(rig.server, [`--state-dir=${rig.stateDir}`]);
  await rig.onMount('echo two >> log');
  await rig.mount.process.kill();
  await run('fusermount3', ['-uz', rig.mount.path], { check: false });
  await rig.mountAgain();
  assert.equal(await rig.onMount('echo three >> log; cat log'), 'one\ntwo\nthree\n');
  await rig.mount.unmount();
  await eventually(async () => assert.deepEqual(await filesBelow(`${serverState} ${rig.stateDir}`), []));
});

test('a damaged ledger repeats nothing: the changes under way are rescued, and later ones work', async (t) => {
  const serverState = tempDir(t);
  const rig = await writingBack(t, 'touch log', { env: { XDG_STATE_HOME: serverState } });
  rig.relay.stall(['down']);
  await rig.onMount('echo once >> log');
  await eventually(async () => assert.equal(await rig.onServer('cat log'), 'once\n'));
  await rig.server.kill();
  const path = (await filesBelow(serverState)).find((each) => each.includes('/receipts-'));
  const bytes = readFileSync(path);
  // The number in the first change's slot.
  bytes[128] ^= 1;
  writeFileSync(path, bytes);
  await rig.server.start();
  rig.relay.cut();
  assert.equal((await rig.sync()).status, 1);
  assert.match(rig.server.output, /a file of receipts is damaged.*\.damaged/);
  assert.deepEqual(readFileSync(`${path}.damaged`), bytes);
  await rig.onMount('echo text > later');
  assert.equal((await rig.sync()).status, 0);
  assert.equal(await rig.onServer('cat log later'), 'once\ntext\n');
  assert.equal(readdirSync(join(rig.stateDir, 'rescued')).length, 1);
});

test("a journal's making and removal, and the notes of refusals, are synced", async (t) => {
  const rig = await writingBack(t);
  await rig.killAfter('mkdir taken');
  await rig.onServer('touch taken');
  const trace = join(tempDir(t), 'trace');
  const flags = ['--write-back', `--state-dir=${rig.stateDir}`, `--fallback=localhost:${rig.server.port}`];
  const mount = await mountClient(t, rig.server, { path: rig.mount.path, flags, prefix: tracedTo(trace) });
  await mount.process.stop();
  await pollUntil('the trace to end', () =>
    new RegExp(`^${mount.pid} +\\+\\+\\+`, 'm').test(readFileSync(trace, 'utf8')),
  );
  const directories = ['journals', 'refusals', 'servers'].map((name) => join(rig.stateDir, name));
  const { unsynced, changed } = unsyncedIn(readFileSync(trace, 'utf8'), directories);
  assert.deepEqual(unsynced, []);
  for (const ending of ['0', '1', 'new', 'refusals', 'servers']) assert.ok(changed.has(ending), ending);
});
