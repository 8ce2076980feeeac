// Random calls in a pin match a local directory, while the server goes away and comes back at any moment.
import assert from 'node:assert/strict';
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  formatCall,
  needsRoot,
  seedOr,
  seededRandom,
  startSyscalls,
  tempDir,
  pollUntil,
} from '../../support/index.mjs';
import { randomOperation } from '../calls/model/operations.mjs';
import { Actor, Side, comparableTree, stateOf } from '../calls/model/run-model.mjs';
import { ALICE, BOB } from '../calls/posix/fixtures.mjs';
import { pinnedMount } from './rig.mjs';

const OWNERS = [{ uid: 0, gid: 0 }, ALICE, BOB];
const ROUNDS = Number(process.env.NETFS_ROUNDS ?? 1);

async function runModel(t, seed, flags) {
  const all = ['--id-map=identity', '--allow-other', ...flags];
  const rig = await pinnedMount(t, { prepare: 'chmod 777 . ..', flags: all });
  const local = tempDir(t);
  chmodSync(local, 0o777);
  const places = [join(rig.path, 'p'), local, join(rig.server.root, 'p')];
  const [mount, model, disk] = await Promise.all(places.map((place) => startSyscalls(t, place)));
  const actor = new Actor('mount', new Side(mount), new Side(model));
  const random = seededRandom(seed);
  const history = [];

  async function work(steps) {
    while (steps-- > 0) {
      const state = { ...(await stateOf(model)), openFiles: actor.openFiles };
      const operation = randomOperation(random, state, { owners: OWNERS, hardLinks: true, shared: false });
      const user = random.chance(0.3) ? random.pick([ALICE, BOB]) : undefined;
      const id = history.push(`${history.length} ${user?.uid ?? 0}: ${formatCall(operation)}`) - 1;
      history[id] += ` ${(await actor.step(operation, user, id)).error ?? ''}`;
    }
  }
  const assertIsModel = async (sys) =>
    assert.deepEqual(comparableTree(await sys.snapshot('.')), comparableTree(await model.snapshot('.')));

  try {
    for (let round = 0; round < ROUNDS; round++) {
      await work(60);
      history.push('the server makes changes, and its answers are lost');
      rig.relay.stall(['down']);
      await work(100);
      await rig.leave();
      await assertIsModel(mount);
      history.push('the server is back');
      rig.relay.resume();
      await pollUntil('the link', async () => (await rig.status()).link === 'connected');
      await work(60);
      const synced = await rig.comeBack();
      assert.equal(synced.status, 0, synced.stderr);
      await assertIsModel(mount);
      await assertIsModel(disk);
    }
  } catch (cause) {
    const steps = history.slice(-40).join('\n');
    throw new Error(`NETFS_SEED=${seed}\n${steps}\n${rig.mount.process.output}${cause.message}`);
  }
}

test('random calls match a local directory', { concurrency: true, ...needsRoot }, (t) =>
  Promise.all(
    [[], ['--write-back']].map((flags, at) =>
      t.test(flags.join(' ') || 'by default', (t) => runModel(t, seedOr(1) + at, flags)),
    ),
  ),
);
