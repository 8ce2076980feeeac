// An upgrade of either side, or of both, while write-back has changes on their way. Each arrives exactly once.
// This is also the test of a release's netfs-journal-1 and netfs-receipts-1, alone and in .netfs-cluster.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { eventually, run, shell, tempDir } from '../../support/index.mjs';
import { CURRENT, RELEASES_WITH_STATE, buildRelease } from './releases.mjs';
import { assertHolds, dyingAfter, filesOfFormat, installation } from './rig.mjs';

/** Write-back leaves a directory to the server while somebody else has only just changed it. */
const AT_FIRST = "echo first > log; seq 1000 > edited; touch -d '1 hour ago' . *";

/** Every kind of journalled change. A second run would show in the log, or be refused. Each round builds on the one before. */
const round = (name) => `
  mkdir ${name} empty; rmdir empty
  echo ${name} >> log
  seq 60000 > ${name}/draft; mv ${name}/draft ${name}/large; chmod 640 ${name}/large
  ln -s large ${name}/symlink; echo text > ${name}/gone; ln ${name}/gone ${name}/link; rm ${name}/gone
  echo ${name} > new; mv new replaced
  printf ${name} | dd of=edited conv=notrunc status=none; truncate -s -100 edited
  touch -d 2001-02-03 ${name}/link
  echo "end of ${name}" >> log`;

const LIST = `
  find -name .netfs-cluster -prune -o -type f -printf '%p %m %n ' -exec cksum {} ';' -o -printf '%p %y %l\\n' | sort
  find -name link -printf '%p %TF\\n' | sort; cat log`;

/** Makes each change on the mount and on a plain directory, which says what the server must end with. */
async function writingBack(t, release, { client, server, serverEnv, serverFlags }) {
  const rig = await installation(t, release, { flags: ['--write-back'], serverFlags });
  const plain = tempDir(t);
  await rig.serve(server, serverEnv);
  for (const cwd of [rig.root, plain]) await shell(AT_FIRST, { cwd });
  await rig.mountWith(client);
  await shell('ls; cat log edited', { cwd: rig.path });
  return Object.assign(rig, {
    async change(script) {
      for (const cwd of [rig.path, plain]) await shell(script, { cwd });
    },
    async assertHasAll(cwd) {
      assert.equal(await shell(LIST, { cwd }), await shell(LIST, { cwd: plain }));
    },
  });
}

async function leaveUndelivered(rig) {
  rig.relay.stall();
  await rig.change(round('unsent'));
}

/** One round is answered, one is made but not answered, and one never reaches the server. */
async function leaveHalfDelivered(rig, from, diesInLastStep) {
  await rig.change(round('answered'));
  await run(from.client.tool, ['sync', rig.path]);
  rig.relay.stall(['down']);
  await rig.change('echo unanswered > note; mv note moved; mkdir made; echo one >> log; echo last >> log');
  if (diesInLastStep) await rig.server.process.waitForExit();
  await eventually(() => rig.assertHasAll(rig.root));
  await leaveUndelivered(rig);
}

async function upgrade(rig, from, to, stopSignal) {
  const isNewClient = from.client !== to.client;
  rig.relay.refuse();
  rig.relay.cut();
  if (isNewClient) {
    await rig.mount.process.stop(stopSignal);
    await run('fusermount3', ['-uz', rig.path], { check: false });
  }
  assertHolds(rig.stateDir, 'netfs-journal-');
  if (from.server !== to.server || !rig.server.process.running) {
    await rig.server.stop();
    await rig.serve(to.server);
  }
  rig.relay.resume();
  if (isNewClient) await rig.mountWith(to.client);
}

async function assertAllArrived(rig) {
  await run(CURRENT.tool, ['sync', rig.path]);
  await rig.assertHasAll(rig.root);
  await rig.change(round('later'));
  await run(CURRENT.tool, ['sync', rig.path]);
  for (const cwd of [rig.root, rig.path]) await rig.assertHasAll(cwd);
  assert.equal((await rig.mount.process.stop()).status, 0);
  assert.deepEqual(filesOfFormat(rig.stateDir, 'netfs-journal-'), []);
}

/** Which side is of today, before and after. */
const UPGRADES = {
  'the client': [[], ['client']],
  'the server': [[], ['server']],
  'both sides': [[], ['client', 'server']],
  'the client, after the server': [['server'], ['client', 'server']],
  'the server, after the client': [['client'], ['client', 'server']],
};

for (const { commit, lacks } of RELEASES_WITH_STATE) {
  describe(`an upgrade from ${commit}`, { concurrency: 2 }, () => {
    let release;
    before(async () => (release = await buildRelease(commit)));

    const sidesOf = (upgraded) => ({
      client: upgraded.includes('client') ? CURRENT : release,
      server: upgraded.includes('server') ? CURRENT : release,
    });

    async function upgradeHalfway(t, states, serverFlags) {
      const [from, to] = states.map(sidesOf);
      const serverEnv = from.server === release ? dyingAfter(release, 'last\n') : undefined;
      const rig = await writingBack(t, release, { ...from, serverEnv, serverFlags });
      await leaveHalfDelivered(rig, from, serverEnv !== undefined);
      assertHolds(serverFlags ? join(rig.root, '.netfs-cluster') : rig.serverState, 'netfs-receipts-');
      await upgrade(rig, from, to, 'SIGKILL');
      await assertAllArrived(rig);
    }

    for (const [sides, states] of Object.entries(UPGRADES)) {
      test(`of ${sides}, with changes half delivered`, (t) => upgradeHalfway(t, states));
      if (states[0].length > 0) continue;

      test(`of ${sides}, with changes undelivered`, async (t) => {
        const [from, to] = states.map(sidesOf);
        const rig = await writingBack(t, release, from);
        await leaveUndelivered(rig);
        await upgrade(rig, from, to, 'SIGTERM');
        await assertAllArrived(rig);
      });
    }

    test('with no client running names what is left, which then goes to another name of the server', async (t) => {
      const rig = await writingBack(t, release, sidesOf([]));
      rig.relay.stall();
      await shell('echo mine > taken', { cwd: rig.path });
      await shell('echo theirs > taken', { cwd: rig.root });
      rig.relay.resume();
      const refusal = await run(release.tool, ['sync', rig.path], { check: false });
      const [rescued] = /\S+\/rescued\/\S+\/taken/.exec(refusal.stderr);
      // A refusal empties the cache, and only what that vouches for returns without the server.
      await shell('ls; cat log', { cwd: rig.path });
      rig.relay.stall();
      await shell('echo unsent >> log', { cwd: rig.path });
      await rig.mount.process.kill();
      await run('fusermount3', ['-uz', rig.path]);
      rig.relay.cut();
      rig.relay.resume();

      const look = (...args) => run(CURRENT.tool, [...args, `--state-dir=${rig.stateDir}`], { check: false });
      const server = ['--server=127.0.0.1', `--port=${rig.relay.port}`, `--key-file=${rig.keyFile}`];
      const [sync, status, doctor] = await Promise.all([
        look('sync', rig.path),
        look('status'),
        look('doctor', ...server),
      ]);
      assert.equal(sync.status, 1);
      for (const text of [sync.stderr, status.stdout, doctor.stdout])
        assert.ok(text.includes(rescued) && text.includes(`1 change made on ${rig.path}`), text);
      await rig.mountWith(CURRENT, ['--server=localhost']);
      assert.equal(await shell(`cat log '${rescued}'`, { cwd: rig.root }), 'first\nunsent\nmine\n');
    });

    async function undoneWithBacklog(t) {
      const rig = await writingBack(t, release, sidesOf(['client', 'server']));
      await leaveUndelivered(rig);
      await upgrade(rig, sidesOf(['client', 'server']), sidesOf(['server']), 'SIGKILL');
      return rig;
    }

    if (lacks.includes('journal2')) {
      test("that is undone leaves today's journal alone, and delivers it once it is done again", async (t) => {
        const rig = await undoneWithBacklog(t);
        const journals = () =>
          filesOfFormat(rig.stateDir, 'netfs-journal-2').map((file) => readFileSync(file));
        const before = journals();
        assert.equal(await shell('cat log', { cwd: rig.path }), 'first\n');
        await rig.mount.process.stop();
        assert.deepEqual([before.length, journals()], [2, before]);
        await rig.mountWith(CURRENT);
        await assertAllArrived(rig);
      });
    } else {
      test("that is undone delivers today's journal", async (t) =>
        assertAllArrived(await undoneWithBacklog(t)));
    }

    test('of both sides in a cluster, with changes half delivered', (t) =>
      upgradeHalfway(t, UPGRADES['both sides'], ['--cluster=team']));
  });
}
