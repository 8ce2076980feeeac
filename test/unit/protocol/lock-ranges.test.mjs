// The arithmetic of locked ranges, against a byte-by-byte model.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { uncovered, withLock } from '../../../dist/protocol/lock-ranges.js';

const BYTES = 24;
const position = fc.bigInt({ min: 0n, max: BigInt(BYTES - 1) });
const lock = fc
  .tuple(fc.constantFrom('read', 'write', 'unlock'), position, position)
  .map(([type, a, b]) => ({ type, start: a < b ? a : b, end: a < b ? b : a }));

const paint = (locks) =>
  locks.reduce(
    (bytes, { type, start, end }) => bytes.fill(type, Number(start), Number(end) + 1),
    Array(BYTES).fill('unlock'),
  );

test("an owner's ranges are the longest runs of what it has locked", () => {
  const holds = fc.property(fc.array(lock), (locks) => {
    const [ranges, bytes] = [locks.reduce(withLock, []), paint(locks)];
    assert.deepEqual(paint(ranges), bytes);
    assert.equal(
      ranges.length,
      bytes.filter((type, at) => type !== 'unlock' && type !== bytes[at - 1]).length,
    );
  });
  fc.assert(holds, { seed: 1, numRuns: 500 });
});

test('an unlock frees exactly what no other owner holds', () => {
  const holds = fc.property(lock, fc.array(lock), (range, others) => {
    const freed = { ...range, type: 'write' };
    assert.deepEqual(
      paint(uncovered(freed, others)),
      paint([freed, ...others.map((other) => ({ ...other, type: 'unlock' }))]),
    );
  });
  fc.assert(holds, { seed: 1, numRuns: 500 });
});
