// Random edits of a large file, of the kinds that programs make.

const KiB = 1024;

/** Each takes the data, a seeded generator, and a range in the data. */
const EDITS = {
  change: (data, random, from, to) => [data.subarray(0, from), random.bytes(to - from), data.subarray(to)],
  insert: (data, random, from, to) => [data.subarray(0, from), random.bytes(to - from), data.subarray(from)],
  remove: (data, _, from, to) => [data.subarray(0, from), data.subarray(to)],
  zero: (data, _, from, to) => [data.subarray(0, from), Buffer.alloc(to - from), data.subarray(to)],
  repeat: (data, _, from, to) => [data.subarray(0, to), data.subarray(from)],
  append: (data, random, from, to) => [data, random.bytes(to - from)],
  prepend: (data, random, from, to) => [random.bytes(to - from), data],
  moveToEnd: (data, _, from, to) => [data.subarray(0, from), data.subarray(to), data.subarray(from, to)],
};

/** Makes up to `most` edits. Gives the new data, how many edits it took, and how many bytes they touched. */
export function editAtRandom(data, random, { most = 4, longest = 200 * KiB } = {}) {
  const result = { data, edits: random.int(1, most), touched: 0 };
  for (let left = result.edits; left > 0; left--) {
    const length = random.int(1, random.pick([4, 100, 5 * KiB, longest]));
    const from = random.int(0, Math.max(result.data.length - length, 0));
    const to = Math.min(from + length, result.data.length);
    result.data = Buffer.concat(random.pick(Object.values(EDITS))(result.data, random, from, to));
    result.touched += length;
  }
  return result;
}
