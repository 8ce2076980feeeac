// A file's table of blocks may lack bytes, but those that it gives must be the file's.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { BLOCK_BYTES, FileBlocks, blockAt, blocksIn } from '../../../dist/client/cache/file-blocks.js';
import { stampOf } from '../../../dist/client/cache/versions.js';
import { seededRandom } from '../../support/random.mjs';

const MOST_BYTES = 4 * BLOCK_BYTES;
const attrOf = (size, seconds) => {
  const time = { seconds: BigInt(seconds), nanoseconds: 0 };
  return { size, mtime: time, ctime: time };
};
const blockOf = (file, index) => file.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES);

function runSeed(seed, noise) {
  const random = seededRandom(seed);
  const someBytes = (length) => Buffer.from(noise.subarray(random.int(0, 999)).subarray(0, length));
  // Edges of blocks are where the faults are.
  const someOffset = () =>
    Math.max(random.int(0, 3) * BLOCK_BYTES + random.pick([0, 0, -1, 1, random.int(0, BLOCK_BYTES)]), 0);
  let file = someBytes(someOffset());
  let base = attrOf(file.length, 0);
  const blocks = new FileBlocks(file.length, base);
  const disk = new Map(blocksIn(file.length).map((index) => [index, [blockOf(file, index), stampOf(base)]]));
  const resized = (size) => Buffer.concat([file], size);
  const answers = { memory: 0, disk: 0 };

  const steps = {
    write() {
      const offset = random.pick([someOffset(), file.length % MOST_BYTES]);
      const room = BLOCK_BYTES - (offset % BLOCK_BYTES);
      const part = someBytes(random.pick([1, room, random.int(1, room)]));
      file = resized(Math.max(file.length, offset + part.length));
      part.copy(file, offset);
      if (random.chance(0.9)) blocks.write(offset, part);
      else blocks.skip(offset, part.length);
    },
    resize() {
      file = resized(someOffset());
      blocks.resize(file.length);
    },
    storeAndUnload(step) {
      const index = random.int(0, 3);
      const [data] = blocks.read(index * BLOCK_BYTES, BLOCK_BYTES) ?? [];
      const block = blocks.table.get(index);
      if (!block || !data) return;
      block.stamp = `written:${step}`;
      if (random.chance(0.8)) disk.set(index, [Buffer.from(data), block.stamp]);
      blocks.unload(index, random.chance(0.8));
    },
    load() {
      const index = random.int(0, 3);
      if (disk.has(index)) blocks.load(index, ...disk.get(index));
    },
    writeElsewhere(step) {
      file = someBytes(someOffset());
      base = attrOf(file.length, step + 1);
      blocks.restart(file.length, base, false);
    },
  };

  for (let step = 0; step < 25; step++) {
    steps[random.pick([...Object.keys(steps), 'write', 'write', 'write', 'storeAndUnload'])](step);
    assert.equal(blocks.size, file.length);
    const [offset, length] = [someOffset(), someOffset()];
    const parts = blocks.read(offset, length);
    const where = `seed ${seed}, step ${step}`;
    if (parts) assert.ok(Buffer.concat(parts).equals(file.subarray(offset, offset + length)), where);
    if (parts?.length) answers.memory++;
    const index = blockAt(offset);
    const stored = disk.has(index) && blocks.fromStored(index, ...disk.get(index));
    if (stored) assert.ok(stored.equals(blockOf(file, index)), where);
    if (stored?.length) answers.disk++;
    assert.equal(blocks.loaded, [...blocks.table.values()].filter(({ memory }) => memory).length);
  }
  blocks.clear();
  assert.equal(blocks.bytes, 0);
  return answers;
}

test('after any writes, cuts, evictions and changes elsewhere, a block has the right bytes or none', () => {
  const noise = seededRandom(0).bytes(2 * MOST_BYTES);
  const runs = Array.from({ length: 400 }, (_, seed) => runSeed(seed, noise));
  for (const tier of ['memory', 'disk'])
    assert.ok(runs.reduce((sum, answers) => sum + answers[tier], 0) > 300, `few answers from ${tier}`);
});
