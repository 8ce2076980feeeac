const EDGE_BYTES = [0, 1, 0x2e, 0x2f, 0x7f, 0x80, 0xff];

/** A copy of `bytes` with a few seeded faults of the kinds that trip parsers. */
export function mutate(random, bytes) {
  let result = Buffer.from(bytes);
  for (let left = random.int(1, 3); left > 0; left--) {
    const at = random.int(0, Math.max(0, result.length - 1));
    const edits = [
      () => (result[at] ^= 1 << random.int(0, 7)),
      () => (result[at] = random.pick(EDGE_BYTES)),
      () => result.fill(random.pick([0, 0xff]), at, Math.min(result.length, at + random.pick([2, 4, 8]))),
      () => random.bytes(random.int(1, 8)).copy(result, at),
      () => (result = result.subarray(0, at)),
      () =>
        (result = Buffer.concat([
          result.subarray(0, at),
          random.bytes(random.int(1, 20)),
          result.subarray(at),
        ])),
    ];
    random.pick(edits)();
  }
  return result;
}
