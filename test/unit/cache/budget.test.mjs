// Giving memory back to the system is slow, so it must wait until much has really been freed.
import assert from 'node:assert/strict';
import { mock, test } from 'node:test';
import { Budget } from '../../../dist/client/cache/budget.js';

const MiB = 1024 * 1024;

test('a file that grows frees nothing, and one that shrinks or goes does', () => {
  const onMuchFreed = mock.fn();
  const budget = new Budget(128 * MiB, { onMuchFreed });
  const file = { blocks: { bytes: 0 } };
  for (; file.blocks.bytes < 30 * MiB; file.blocks.bytes += MiB) budget.charge(file);
  assert.equal(onMuchFreed.mock.callCount(), 0);
  file.blocks.bytes = 10 * MiB;
  budget.charge(file);
  assert.equal(onMuchFreed.mock.callCount(), 1);
  budget.release(file);
  assert.equal(onMuchFreed.mock.callCount(), 2);
});
