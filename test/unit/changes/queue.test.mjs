// How the queue cuts changes into batches. Nothing is ever answered here.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Queue } from '../../../dist/client/changes/queue.js';
import { systemClock } from '../../../dist/platform/clock.js';

const KiB = 1024;

/** The bytes of each batch that leaves before the window is full. */
function batchesOf(returns, windowBytes, changeBytes) {
  const batches = [];
  const sender = {
    sketcher: { isSketching: false },
    send: ({ bytes }) => new Promise(() => batches.push(bytes)),
  };
  const producer = {
    stateOf: () => 'ready',
    fitTogether: () => true,
    batchOf: (items) => ({ bytes: items.length * changeBytes, options: {} }),
  };
  const queue = new Queue(sender, { flush() {} }, systemClock);
  queue.window.size = windowBytes;
  for (let added = 0; added < windowBytes; added += changeBytes)
    queue.add({ returns, bytes: changeBytes, producer });
  queue.flush();
  return batches;
}

for (const returns of ['sent', 'journalled']) {
  test(`no batch of ${returns} changes fills the window, which would idle the link until its answer`, () => {
    assert.deepEqual(batchesOf(returns, 128 * KiB, 64 * KiB), [64 * KiB, 64 * KiB]);
  });

  test(`small ${returns} changes share batches`, () => {
    assert.deepEqual(batchesOf(returns, 128 * KiB, 4 * KiB), Array(4).fill(32 * KiB));
  });
}
