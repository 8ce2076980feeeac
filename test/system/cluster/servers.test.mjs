// What holds between two servers on GlusterFS. Times are reported, and no test depends on them.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  eventually,
  fails,
  needsRoot,
  pollUntil,
  run,
  seededRandom,
  startSyscalls,
  suiteScope,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { FAULTS, PATIENTLY, startServedCluster, untilSound } from './rig.mjs';

const seconds = (ms) => `${(ms / 1000).toFixed(2)} s`;

const doctorOn = async ({ server, prefix }) =>
  (await run(toolCommand, ['doctor', server.configFile], { prefix, check: false })).stdout;

test("netfs doctor names GlusterFS's unsafe defaults, and a safe one turned off", needsRoot, async (t) => {
  const volumeOptions = { 'cluster.use-anonymous-inode': 'off' };
  const { cluster } = await startServedCluster(t, { volumeOptions, mountOptions: {} });
  const cures = /FAIL +volume .*set netfs .*write-behind off .*strict-locks on.*direct-io-mode=enable/;
  const report = await doctorOn(cluster.nodes[0]);
  assert.match(report, cures);
  assert.match(report, /cluster\.use-anonymous-inode on/);
  assert.match(report, /gluster volume heal netfs granular-entry-heal disable/);
});

describe('servers on GlusterFS', needsRoot, () => {
  const scope = suiteScope();
  let rig, nodes;
  const mountAt = async (...places) => {
    const mount = await rig.mount(places);
    return { ...mount, sys: await startSyscalls(scope, mount.outside) };
  };
  let first, second, moving;
  before(async () => {
    rig = await startServedCluster(scope);
    nodes = rig.cluster.nodes;
    [first, second, moving] = [await mountAt(nodes[0]), await mountAt(nodes[1]), await mountAt(...nodes)];
  });

  test('pass netfs doctor', async () => assert.match(await doctorOn(nodes[0]), /ok +volume/));

  test("show each other's changes", async (t) => {
    const times = [];
    for (let round = 0; round < 12; round++) {
      await second.sys.readFile('news').catch(() => {});
      await sleep(90 * round);
      await first.sys.writeFile('news', `round ${round % 10}`);
      const writtenAt = performance.now();
      await eventually(async () => assert.equal(await second.sys.readFile('news'), `round ${round % 10}`));
      times.push(performance.now() - writtenAt);
    }
    times.sort((a, b) => a - b);
    t.diagnostic(
      `a change shows through another server: median ${seconds(times[6])}, slowest ${seconds(times.at(-1))}`,
    );
  });

  for (const [kind, tryLock] of Object.entries(TRY_LOCK)) {
    test(`exclude each other by ${kind}, whose next holder sees all that the last one did`, async () => {
      await first.sys.writeFile(kind, 'old');
      await eventually(() => second.sys.readFile(kind));
      const [mine, theirs] = [await first.sys.open(kind, 'O_RDWR'), await second.sys.open(kind, 'O_RDWR')];
      await tryLock(first.sys, mine);
      await fails('EAGAIN', tryLock(second.sys, theirs));
      await fails('ENOENT', second.sys.lstat(`${kind}-journal`));
      await first.sys.pwrite(mine, 'new', 0);
      await first.sys.writeFile(`${kind}-journal`, 'text');
      await first.sys.close(mine);
      await eventually(() => tryLock(second.sys, theirs));
      assert.equal(await second.sys.pread(theirs, 10, 0), 'new');
      assert.equal(await second.sys.readFile(`${kind}-journal`), 'text');
      await second.sys.close(theirs);
    });
  }

  test('let nobody write under a lock that went while its server was stopped and cut off', async () => {
    await first.sys.writeFile('contested', 'old');
    const mine = await first.sys.open('contested', 'O_RDWR');
    await TRY_LOCK.flock(first.sys, mine);
    const theirs = await pollUntil('the file', () => second.sys.open('contested', 'O_RDWR'));
    const [worker] = nodes[0].server.workerPids();
    process.kill(worker, 'SIGSTOP');
    try {
      await nodes[0].partition({ from: 'peers' });
      await eventually(() => TRY_LOCK.flock(second.sys, theirs), PATIENTLY);
      await second.sys.pwrite(theirs, 'new', 0).then(() => second.sys.fsync(theirs));
      await nodes[0].heal();
      await rig.cluster.untilConnected();
      await first.sys.pwrite(mine, 'bad', 0).catch(() => {});
    } finally {
      process.kill(worker, 'SIGCONT');
    }
    await fails('EIO', first.sys.fsync(mine));
    await untilSound(rig.cluster);
    assert.equal(await second.sys.pread(theirs, 10, 0), 'new');
    assert.equal(await nodes[2].shell(`cat ${rig.root}/contested`), 'new');
    await second.sys.close(theirs);
  });

  test('can empty a full volume, also after a move', async () => {
    for (const name of ['one', 'two']) await moving.sys.writeFile(name, 'text');
    const reserve = (percent) => nodes[0].gluster('volume', 'set', 'netfs', 'storage.reserve', percent);
    const mkdirOnVolume = () => nodes[0].shell(`mkdir ${rig.root}/room; rmdir ${rig.root}/room`);
    await reserve(99);
    try {
      await eventually(() => assert.rejects(mkdirOnVolume, /No space/), { timeoutMs: 30_000 });
      await moving.sys.unlink('one');
      const { server } = await moving.nodeInUse();
      await server.stop();
      await moving.sys.unlink('two');
      await server.start();
    } finally {
      await reserve(1);
      await eventually(mkdirOnVolume, PATIENTLY);
    }
    await untilSound(rig.cluster);
  });

  for (const [name, [cause, mend]] of Object.entries(FAULTS)) {
    test(`finish a copy after ${name}`, async (t) => {
      const source = join(tempDir(t), 'source');
      writeFileSync(source, seededRandom(name.length).bytes(24 << 20));
      const node = await moving.nodeInUse();
      const moves = () => moving.process.output.split('reconnected').length;
      const [movesBefore, copied] = [moves(), join(rig.root, name)];
      const fd = await moving.sys.open(name, 'O_WRONLY|O_CREAT');
      // At a steady pace, so that the fault meets it however fast the machine is.
      const slowly =
        'for n in $(seq 0 23); do dd if="$0" bs=1M skip=$n count=1 status=none; sleep 0.1; done > "$1"';
      const copy = run('sh', ['-ec', slowly, source, join(moving.outside, name)], PATIENTLY);
      copy.catch(() => {});
      await pollUntil('the copy to start', async () => (await moving.sys.stat(fd)).size > 2 << 20);

      const startedAt = performance.now();
      await cause(node);
      await pollUntil('the move', () => moves() > movesBefore, { ...PATIENTLY, intervalMs: 10 });
      const movedAt = performance.now();
      await moving.sys.mkdir(`after ${name}`);
      t.diagnostic(
        `moved after ${seconds(movedAt - startedAt)}, and changing again after ${seconds(performance.now() - startedAt)}`,
      );

      await copy;
      await moving.sys.close(fd);
      await mend(node);
      await untilSound(rig.cluster);
      await run('cmp', [source, copied], { prefix: node.prefix });
    });
  }
});
