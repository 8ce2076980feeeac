import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Effort } from '../../../dist/delta/effort.js';
import { Finder } from '../../../dist/delta/finder.js';
import { likeliest } from '../../../dist/delta/likeness.js';
import { probeFor, rebuild } from '../../../dist/delta/rebuilding.js';
import { sketchOf } from '../../../dist/delta/sketching.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { editAtRandom } from '../../support/edits.mjs';
import { seedOr, seededRandom } from '../../support/random.mjs';

const { blockBytes: BLOCK, partBytes: PART } = LIMITS;
const [MiB, MB_PER_SECOND] = [2 ** 20, 1000];

/** Time passes only while a source is read. */
function machine({ linkRate = 6 * MB_PER_SECOND, diskRate = 1000 * MB_PER_SECOND } = {}) {
  const clock = { time: 0, now: () => clock.time };
  const effort = new Effort(clock, () => linkRate);
  const counts = { read: 0, sent: 0 };
  const sourceOf = (size, blockAt) => ({
    size,
    async read(index) {
      if (index * BLOCK >= size) return undefined;
      counts.read += BLOCK;
      clock.time += BLOCK / diskRate;
      return blockAt(index);
    },
  });
  const onLink = (data) => {
    counts.sent += data.length;
    clock.time += data.length / linkRate;
    return data;
  };
  /** As a client downloads: by sketches while those are wanted, and otherwise whole, with probes. */
  async function transfer(finder, data, from = 0) {
    const blocks = [];
    for (let at = 0; at < data.length; at += BLOCK) {
      const block = data.subarray(at, at + BLOCK);
      if (finder.wantsSketches) {
        const read = async (offset, length) => onLink(data.subarray(offset - from, offset - from + length));
        blocks.push(await rebuild(finder, { parts: sketchOf(block, from + at), tookMicroseconds: 0 }, read));
        continue;
      }
      blocks.push(onLink(block));
      if (effort.isWorthwhile) await finder.probe(probeFor(block, from + at));
    }
    return Buffer.concat(blocks);
  }
  function finderOf(...files) {
    const finder = new Finder(effort, true);
    for (const file of files)
      finder.add(sourceOf(file.length, (at) => file.subarray(at * BLOCK, (at + 1) * BLOCK)));
    return finder;
  }
  return { effort, counts, sourceOf, transfer, finderOf };
}

const textOf = (random, bytes) => {
  const words = Array.from({ length: 300 }, () => random.bytes(random.int(1, 5)).toString('hex'));
  return Buffer.from(Array.from({ length: bytes / 7 }, () => random.pick(words)).join(' '));
};

test('after random edits the data is exact, and each edit costs a few parts', async () => {
  for (let seed = seedOr(1), last = seed + 60; seed < last; seed++) {
    const random = seededRandom(seed);
    const old = seed % 10 === 0 ? textOf(random, 2 * MiB) : random.bytes(random.int(MiB, 3 * MiB));
    const { data, edits, touched } = editAtRandom(old, random);
    const { counts, transfer, finderOf } = machine();
    assert.ok((await transfer(finderOf(old), data)).equals(data), `seed ${seed}`);
    assert.ok(counts.sent <= touched + edits * 6 * PART, `seed ${seed}: ${counts.sent} bytes for ${touched}`);
  }
});

test('a source that changes, fails or ends early costs only bytes', async () => {
  for (let seed = seedOr(1), last = seed + 30; seed < last; seed++) {
    const random = seededRandom(seed);
    const old = random.bytes(2 * MiB);
    const { data } = editAtRandom(old, random);
    const { effort, sourceOf, transfer } = machine();
    const spoiled = (block) =>
      random.pick([
        () => undefined,
        () => block.subarray(0, random.int(0, BLOCK)),
        () => Buffer.from(block).fill(1, 70_000, 70_001),
        () => random.bytes(BLOCK),
        () => block,
        () => block,
      ])();
    const finder = new Finder(effort, true);
    finder.add(sourceOf(old.length, (at) => spoiled(old.subarray(at * BLOCK, (at + 1) * BLOCK))));
    assert.ok((await transfer(finder, data)).equals(data), `seed ${seed}`);
  }
});

test('a range that changes between its sketch and its missing parts is not put together', async () => {
  const random = seededRandom(1);
  const sketch = { parts: sketchOf(random.bytes(BLOCK), 0), tookMicroseconds: 0 };
  for (const read of [async (_, length) => random.bytes(length), async () => Buffer.alloc(0)])
    assert.equal(await rebuild(machine().finderOf(), sketch, read), undefined);
});

test('data is found in any source, and far from where it was', async () => {
  const random = seededRandom(2);
  const [other, old] = [random.bytes(8 * MiB), random.bytes(32 * MiB)];
  const data = Buffer.concat([old.subarray(20 * MiB), old.subarray(0, 20 * MiB)]);
  const { counts, transfer, finderOf } = machine();
  assert.ok((await transfer(finderOf(other, old), data)).equals(data));
  assert.ok(counts.sent < 0.04 * data.length, `${counts.sent}`);
});

test('data that repeats itself is exact', async () => {
  for (const period of [1, 2, 7, 64, 4097]) {
    const old = Buffer.alloc(2 * MiB, seededRandom(period).bytes(period));
    const data = Buffer.concat([Buffer.from('front'), old]);
    const { transfer, finderOf } = machine();
    assert.ok((await transfer(finderOf(old), data)).equals(data), `period ${period}`);
  }
});

test('an edit in a file of 50 GB reads only its surroundings, and takes little memory', async () => {
  const { effort, counts, sourceOf, transfer } = machine();
  const blockAt = (index) => seededRandom(index).bytes(BLOCK);
  const first = 300_000;
  const finder = new Finder(effort, true);
  finder.add(sourceOf(50e9, blockAt));
  const data = Buffer.concat([
    Buffer.from('shift'),
    ...Array.from({ length: 16 }, (_, at) => blockAt(first + at)),
  ]);
  const before = process.memoryUsage().arrayBuffers;
  assert.ok((await transfer(finder, data, first * BLOCK)).equals(data));
  assert.ok(counts.sent <= 4 * PART && counts.read < 12 * MiB, JSON.stringify(counts));
  assert.ok(process.memoryUsage().arrayBuffers - before < 48 * MiB);
});

test('searching takes at most 5% more time where it cannot pay', async (t) => {
  const old = seededRandom(3).bytes(64 * MiB);
  for (const [title, speeds, data] of [
    [
      'a disk that is slower than the link',
      { linkRate: 10 * MB_PER_SECOND, diskRate: 5 * MB_PER_SECOND },
      old,
    ],
    [
      'new data over Ethernet',
      { linkRate: 100 * MB_PER_SECOND, diskRate: 150 * MB_PER_SECOND },
      seededRandom(4).bytes(64 * MiB),
    ],
    ['a very fast link', { linkRate: 1000 * MB_PER_SECOND }, old],
  ])
    await t.test(title, async () => {
      const { effort, transfer, finderOf } = machine(speeds);
      await transfer(finderOf(old), data);
      const share = effort.clock.now() / (data.length / speeds.linkRate);
      assert.ok(share < 1.05, `${share}`);
    });
});

test("a temporary file's name leads to the file that is being saved", () => {
  const names = ['a', 'plan-2.svg', 'plan.svg', 'other.iso'].map((name) => ({ name }));
  for (const name of ['.plan.svg.Xa81Qz', 'plan.svg.tmp', 'plan.svg@', 'plan.sv~'])
    assert.equal(
      likeliest(name, names, 2).some(([each]) => each.name === 'plan.svg'),
      true,
      name,
    );
  assert.equal(
    likeliest('plan.svg', [...names.slice(0, 2), { name: 'plan.svg~' }], 1)[0][0].name,
    'plan.svg~',
  );
});
