// Cuts, kills and other writers in the middle of sketches. The result is always exactly what was written.
import assert from 'node:assert/strict';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { CONTROL } from '../../../dist/protocol/messages.js';
import { editAtRandom } from '../../support/edits.mjs';
import { eventually, pollUntil, seedOr } from '../../support/index.mjs';
import { MiB, SAVES, SLOW_LINK, deltaMount, shifted } from './rig.mjs';

const ROUNDS = Number(process.env.NETFS_ROUNDS ?? 1) * 12;

/** Damages the file `f~` all the time, which is the likeliest source. */
const SCRIBBLE = `for i in $(seq 40); do head -c 9 /dev/urandom | dd of=f~ bs=1 seek=$((RANDOM * 100)) conv=notrunc status=none; done`;

const FAULTS = {
  none: async () => {},
  cut: async ({ relay }) => relay.cut(),
  'another cut': async ({ relay, random }) => {
    relay.stall([random.pick(['up', 'down'])]);
    await sleep(30);
    relay.cut();
    relay.resume();
  },
  'a restart': ({ server }) => server.stop().then(() => server.start()),
  'a kill': ({ server }) => server.kill().then(() => server.start()),
  'a writer on the source': (rig) => rig.there(SCRIBBLE),
  'a removed source': (rig) => rig.there('rm -f f~'),
};

const MODES = {
  'by default': {},
  'with write-back': { flags: ['--write-back'] },
  'in a pin': { pins: ['p'] },
};

for (const [index, [mode, options]] of Object.entries(MODES).entries())
  test(`random edits on either side are exact through faults, ${mode}`, async (t) => {
    const seed = seedOr(1) + index;
    const rig = await deltaMount(t, { bytes: 4 * MiB, seed, ...options });
    const { random } = rig;
    await rig.assertReads();
    let shares = 0;
    for (let round = 0; round < ROUNDS; round++) {
      const { data } = editAtRandom(rig.data, random, { most: 8 });
      const [fault, isUpload] = [random.pick(Object.keys(FAULTS)), random.chance(0.6)];
      const script = random.pick([SAVES.truncating, SAVES['in small writes'], 'cat $NEW > f~~; mv f~~ f']);
      const afterMs = random.int(10, 150);
      await t.test(
        `seed ${seed}, round ${round}: ${script} ${isUpload ? 'here' : 'there'}, ${fault}`,
        async () => {
          await rig.there('cp f f~');
          if (!isUpload) await rig.saveThere(script, data);
          shares += await rig.shareOf(() =>
            Promise.all([
              isUpload
                ? rig.saveHere(script, data)
                : eventually(() => rig.assertReads(), { timeoutMs: 20_000 }),
              sleep(afterMs).then(() => FAULTS[fault](rig)),
            ]),
          );
          await rig.assertOnServer();
          await rig.assertReads();
        },
      );
    }
    assert.ok(shares / ROUNDS < 0.75, `sketches were hardly used: ${shares / ROUNDS}`);
  });

/** Saves a file with an edit in every MiB. The link dies as the server first asks for a part. */
async function cutWhileAsking(t, flags) {
  const question = Buffer.alloc(4);
  question.writeUInt16LE(CONTROL.missing.type);
  let isCut = false;
  const tap = (direction, chunk) => {
    if (isCut || direction !== 'down' || !chunk.includes(Buffer.concat([question, Buffer.alloc(8)]))) return;
    isCut = true;
    rig.relay.refuse();
    rig.relay.cut();
  };
  const rig = await deltaMount(t, { bytes: 12 * MiB, flags, link: { ...SLOW_LINK, tap } });
  const data = Buffer.from(rig.data);
  for (let at = 3 * MiB; at < data.length; at += MiB) data[at] ^= 1;
  const saving = rig.saveHere(SAVES.truncating, data);
  saving.catch(() => undefined);
  await pollUntil('the cut', () => isCut);
  return { rig, saving, onDisk: () => readFile(join(rig.server.root, 'p/f')) };
}

test('no write overtakes one that waits for its data, and the question is asked again after a cut', async (t) => {
  const { rig, saving, onDisk } = await cutWhileAsking(t, []);
  await sleep(300);
  const soFar = await onDisk();
  assert.ok(
    soFar.length <= 3 * MiB && soFar.equals(rig.data.subarray(0, soFar.length)),
    `${soFar.length} bytes`,
  );
  rig.relay.resume();
  await saving;
  await rig.assertOnServer();
  assert.doesNotMatch(rig.mount.process.output, /no longer has the session/);
});

test('writes that have timed out are not made when the link is back', async (t) => {
  const { rig, saving, onDisk } = await cutWhileAsking(t, ['--timeout=1']);
  await assert.rejects(saving, /Input\/output error|No route to host/);
  await rig.there('echo newer > f');
  rig.relay.resume();
  await eventually(async () => assert.equal(await rig.here('cat f'), 'newer\n'), { timeoutMs: 20_000 });
  await rig.here('touch other');
  assert.equal((await onDisk()).toString(), 'newer\n');
  await eventually(async () => assert.deepEqual(await rig.openOnServer(), []));
});

test('with write-back, a sketch overwrites no newer work either', async (t) => {
  const { rig, saving, onDisk } = await cutWhileAsking(t, ['--write-back']);
  await saving;
  await rig.there('echo newer > f');
  assert.equal((await rig.comeBack()).status, 1);
  assert.equal((await onDisk()).toString(), 'newer\n');
  const [{ mine }] = await rig.conflicts();
  assert.ok((await readFile(mine)).subarray(3 * MiB).equals(rig.data.subarray(3 * MiB)));
});

test('a read during a rewrite on the server has only bytes of the two versions, and the next is exact', async (t) => {
  const rig = await deltaMount(t, { bytes: 6 * MiB });
  await rig.assertReads();
  const seen = join(rig.stateDir, '../seen');
  for (let round = 0; round < 3; round++) {
    await rig.saveThere(SAVES.truncating, shifted(rig.data));
    await rig.here('flock lock true');
    const [first, second] = [rig.data, Buffer.concat([rig.data.subarray(7), rig.random.bytes(7)])];
    await Promise.all([
      rig.here(`cat f > ${seen}`),
      rig.saveThere('dd if=$NEW of=f bs=64k conv=notrunc status=none', second),
    ]);
    const read = await readFile(seen);
    assert.equal(read.length, first.length);
    assert.ok(read.every((byte, at) => byte === first[at] || byte === second[at]));
    await rig.assertReads();
  }
});
