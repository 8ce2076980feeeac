// What is evicted first, and when memory goes back to the system. That is slow, so much must really have been freed.
import assert from 'node:assert/strict';
import { mock, test } from 'node:test';
import { Budget, ENTRY_BYTES } from '../../../dist/client/cache/budget.js';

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

test('data makes room for listings down to its share, and listings do so beyond that', () => {
  const evicted = [];
  const listener = {
    onMuchFreed() {},
    unloadFile: () => false,
    onFileEvicted: ({ name }) => evicted.push(name),
    onDirectoryEvicted: ({ name }) => evicted.push(name),
  };
  const budget = new Budget(10.5 * MiB, listener);
  const addFile = (name) => budget.charge({ name, blocks: { bytes: MiB } });
  const addListing = (name) =>
    budget.charge({ name, directory: { entries: { size: MiB / ENTRY_BYTES - 1 } } });
  [...'AB'].forEach(addListing);
  [...'abcdefghij'].forEach(addFile);
  assert.deepEqual(evicted.splice(0), [...'ab']);
  [...'CDEFGH'].forEach(addListing);
  assert.deepEqual(evicted, [...'cdefAB']);
});

test('the directories that the kernel remembers take up to a third of the room', () => {
  const nothing = () => undefined;
  const bytesWith = (kernelDirectories) => {
    const budget = new Budget(120 * MiB, { onDirectoryEvicted: nothing, onMuchFreed: nothing });
    budget.kernelDirectories = kernelDirectories;
    for (let count = 0; count < 200; count++)
      budget.charge({ directory: { entries: { size: MiB / ENTRY_BYTES - 1 } } });
    return Math.round(budget.bytes / MiB);
  };
  assert.deepEqual([0, 10_000, 10_000 + (10 * MiB) / ENTRY_BYTES, 1e6].map(bytesWith), [120, 120, 110, 80]);
});
