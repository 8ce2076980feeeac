// Seeded damage, as disks, power cuts and broken peers do it.
import { mutate } from '../../mount/guards/mutate.mjs';

const HUGE = [0x7fff, 0xffff, 2 ** 24, 2 ** 30, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const HUGE_IN_TEXT = ['-1', '65536', '4294967296', '9007199254740993', '1e999', '9'.repeat(400)];

/** Headers are at the start, where a uniform choice would seldom land. */
const placeIn = (random, bytes) =>
  random.int(0, Math.max(0, Math.min(bytes.length, random.pick([64, Infinity])) - 1));

function partOf(random, bytes) {
  const at = placeIn(random, bytes);
  return bytes.subarray(at, at + random.int(1, random.pick([16, 512, bytes.length + 1])));
}

const replaced = (bytes, at, length, ...parts) =>
  Buffer.concat([bytes.subarray(0, at), ...parts, bytes.subarray(at + length)]);
const overwritten = (bytes, at, part) => replaced(bytes, at, part.length, part).subarray(0, bytes.length);

const DAMAGE = {
  smallFaults: ({ random, bytes }) => mutate(random, bytes),
  flippedBit: ({ random, bytes, at }) =>
    overwritten(bytes, at, Buffer.of(bytes[at] ^ (1 << random.int(0, 7)))),
  cutShort: ({ bytes, at }) => bytes.subarray(0, at),
  hugeLength({ random, bytes, at }) {
    const number = Buffer.alloc(8);
    number.writeUInt32LE(random.pick(HUGE));
    return overwritten(bytes, at, number.subarray(0, random.pick([2, 4, 4, 8])));
  },
  hugeNumberInText({ random, bytes, at }) {
    const digits = /\d+/.exec(bytes.toString('latin1', at)) ?? { index: 0, 0: '' };
    return replaced(bytes, at + digits.index, digits[0].length, Buffer.from(random.pick(HUGE_IN_TEXT)));
  },
  zeros: ({ random, bytes, at }) => overwritten(bytes, at, Buffer.alloc(random.pick([4, 16, 512, 4096]))),
  garbage: ({ random, bytes, at }) => overwritten(bytes, at, random.bytes(random.pick([4, 16, 512, 4096]))),
  longer({ random, bytes }) {
    const length = random.pick([1, 16, 4096]);
    return Buffer.concat([bytes, random.chance(0.5) ? Buffer.alloc(length) : random.bytes(length)]);
  },
  partMissing: ({ random, bytes, at }) => replaced(bytes, at, partOf(random, bytes).length),
  partRepeated: ({ random, bytes, at }) =>
    replaced(bytes, at, 0, ...Array(random.pick([1, 1, 20])).fill(partOf(random, bytes))),
  spliced({ random, bytes, at, others }) {
    const part = partOf(random, random.pick(others));
    return random.chance(0.5) ? overwritten(bytes, at, part) : replaced(bytes, at, bytes.length, part);
  },
};

/** A copy of `sample` that differs from it. Parts of `others` may be spliced in. */
export function spoil(random, sample, others = [sample]) {
  let bytes = sample;
  for (let left = random.pick([1, 1, 1, 2, 4]); left > 0 || bytes.equals(sample); left--)
    bytes = random.pick(Object.values(DAMAGE))({ random, bytes, others, at: placeIn(random, bytes) });
  return Buffer.from(bytes);
}
