// Changes at the worst moments must not leave a cache wrong for good.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { COMPRESSED } from '../../../dist/protocol/frame.js';
import { OPERATION_NAMES } from '../../../dist/protocol/operations.js';
import { eventually, pollUntil, seedOr, seededRandom, shell, start, tempDir } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';
import { CHANGES, MAKE_TREE, PROBES } from './changes.mjs';
import { CHURN, version } from './churn.mjs';
import { SOON, catchesUp, viewOf } from './views.mjs';

const isReply = (chunk) => OPERATION_NAMES.has(chunk.readUInt16LE(4) & ~COMPRESSED);

/** An export with one tree for each kind of change, and a function that makes all the changes. */
async function treesToChange(t) {
  const root = tempDir(t);
  const inEachTree = (scriptFor) =>
    shell(
      Object.values(CHANGES)
        .map((change, index) => `(mkdir -p ${index}; cd ${index}; ${scriptFor(change)})`)
        .join('\n'),
      { cwd: root },
    );
  await inEachTree(() => MAKE_TREE);
  const probes = Object.keys(CHANGES).flatMap((_, index) => PROBES.map((probe) => `${index}/${probe}`));
  return { root, probes, changeAll: () => inEachTree((change) => change) };
}

describe('races', { concurrency: 2 }, () => {
  const OUTAGES = {
    'a cut': { begin: ({ relay }) => relay.cut(), end: () => {} },
    'a cut that loses the notices': {
      begin: ({ relay }) => relay.stall(['down']),
      end: ({ relay }) => relay.cut(),
    },
    "the server's absence": { begin: ({ server }) => server.kill(), end: ({ server }) => server.start() },
  };
  for (const [outage, { begin, end }] of Object.entries(OUTAGES)) {
    test(`changes made during ${outage} show afterwards`, async (t) => {
      const { root, probes, changeAll } = await treesToChange(t);
      const rig = await relayedMount(t, { root });
      const before = await catchesUp(rig, '', probes);
      rig.relay.refuse();
      await begin(rig);
      await changeAll();
      await end(rig);
      rig.relay.resume();
      assert.notDeepEqual(await catchesUp(rig, '', probes), before);
    });
  }

  test('a change made while the answer to a fetch is on its way', async (t) => {
    const readContents = (sys, tree) => sys.readFile(`${tree}/file`);
    const FETCHES = [
      [readContents, 'contents of the same size and time'],
      [readContents, 'a file saved by rename'],
      [(sys, tree) => sys.lstat(`${tree}/file`), 'a mode'],
      [(sys, tree) => sys.lstat(`${tree}/file`), 'a removed file'],
      [(sys, tree) => sys.lstat(`${tree}/new`), 'a new file'],
      [(sys, tree) => sys.listdir(tree), 'a renamed file'],
    ];
    let holdNextReply = false;
    function tap(direction, chunk) {
      if (!holdNextReply || direction !== 'down' || !isReply(chunk)) return;
      holdNextReply = false;
      rig.relay.stall(['down']);
    }
    const root = tempDir(t);
    for (const index of FETCHES.keys())
      await shell(`mkdir ${index}; cd ${index}; ${MAKE_TREE}`, { cwd: root });
    const rig = await relayedMount(t, { root, link: { tap } });
    // Each is fetched before any is compared, since a comparison walks and so fetches ahead.
    for (const [index, [fetch, change]] of FETCHES.entries()) {
      await rig.sys.lstat(rig.mounted(`${index}`));
      if (fetch === readContents) await rig.sys.lstat(rig.mounted(`${index}/file`));
      holdNextReply = true;
      const fetched = fetch(rig.sys, rig.mounted(`${index}`)).catch((error) =>
        assert.equal(error.code, 'ENOENT'),
      );
      await pollUntil(`the reply before ${change}`, () => !holdNextReply);
      await shell(CHANGES[change], { cwd: rig.onDisk(`${index}`) });
      // The notice now arrives on the heels of the reply, while the kernel is still taking that in.
      await sleep(20);
      rig.relay.resume();
      await fetched;
    }
    for (const index of FETCHES.keys()) await catchesUp(rig, `${index}`, PROBES);
  });

  test('seeded changes amid constant reading all show in the end', async (t) => {
    const rig = await relayedMount(t, { link: { roundTripMs: 2 } });
    const random = seededRandom(seedOr(1));
    const writer = await startSyscalls(t, rig.server.root);
    const names = ['a', 'b', 'd/a', 'd/b', 'e/a'];
    mkdirSync(rig.onDisk('d'));
    const steps = [
      () => writer.writeFile(random.pick(names), `${random.int(100, 999)}`),
      () => writer.writeFile(random.pick(names), 'x'.repeat(random.int(0, 9000))),
      () => writer.rename(random.pick(names), random.pick(names)),
      () => writer.unlink(random.pick(names)),
      () => writer.chmod(random.pick(names), random.pick([0o600, 0o644])),
      () => writer.rename('d', 'e').catch(() => writer.rename('e', 'd')),
    ];
    const unlessMissing = (error) => assert.equal(error.code, 'ENOENT', error.message);
    // A directory can move between its opening and its reading, and back before the refusal has arrived.
    const unlessMoved = (error) => error.code === 'ESTALE' || unlessMissing(error);
    for (let round = 0; round < 25; round++) {
      let changing = true;
      const reading = (async () => {
        while (changing) await viewOf(rig.sys, rig.mounted(), names).catch(unlessMoved);
      })();
      reading.catch(() => {});
      for (let step = 0; step < 12; step++) {
        await random.pick(steps)().catch(unlessMissing);
        await sleep(random.int(0, 3));
      }
      changing = false;
      await reading;
      await catchesUp(rig, '', names);
    }
  });

  for (const consistency of ['cached', 'strict']) {
    test(`a file replaced faster than a round trip always reads as one whole version (${consistency})`, async (t) => {
      const flags = [`--consistency=${consistency}`];
      const { sys, onDisk, mounted } = await relayedMount(t, {
        files: { file: version(0) },
        link: { roundTripMs: 4 },
        flags,
      });
      const churn = start(t, process.execPath, [CHURN, onDisk('file')]);
      const seen = new Set();
      for (const deadline = performance.now() + 120_000; seen.size < 60;) {
        const text = await sys.readFile(mounted('file'));
        const number = parseInt(text);
        assert.ok(text === version(number), `version ${number} read as ${text.length} other bytes`);
        assert.ok(performance.now() < deadline, `only ${seen.size} versions showed`);
        seen.add(number);
      }
      churn.stdin.end();
      await churn.waitForExit();
      const last = readFileSync(onDisk('file'), 'latin1');
      await eventually(async () => assert.ok((await sys.readFile(mounted('file'))) === last), SOON);
    });
  }
});

test('a miss that arrives together with a listing is still taken back', async (t) => {
  const { sys, onDisk, mounted } = await relayedMount(t, { link: { roundTripMs: 10 } });
  for (const dir of ['one', 'two', 'three']) {
    await shell(`mkdir ${dir}; touch ${dir}/first`, { cwd: onDisk() });
    await eventually(() => sys.lstat(mounted(`${dir}/first`)), SOON);
    await assert.rejects(sys.lstat(mounted(`${dir}/second`)), { code: 'ENOENT' });
    await sleep(50);
    mkdirSync(onDisk(`${dir}/second`));
    await eventually(() => sys.lstat(mounted(`${dir}/second`)), SOON);
  }
});
