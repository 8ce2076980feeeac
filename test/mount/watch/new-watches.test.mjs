// A change may come before the watch on its directory has been found. Here the test decides when a search ends.
import assert from 'node:assert/strict';
import { describe, mock, test } from 'node:test';
import { Watchers } from '../../../dist/client/watch/watchers.js';
import { systemClock } from '../../../dist/platform/clock.js';
import { pollUntil } from '../../support/index.mjs';

const [root, dir, other] = [1, 2, 3].map((id) => ({ id, kernelReferences: 1, entries: [] }));
const removal = (parent, name) => ({ kind: 'deleted', at: { parent, name }, isDirectory: false });
const ENDINGS = {
  removed: { ...removal(root, 'dir'), isDirectory: true, subject: dir },
  replaced: { kind: 'moved', to: { parent: root, name: 'dir' }, isDirectory: true, replaced: dir },
};

/** Watchers that know of a watch on the root alone. */
async function watchersOfRoot() {
  const [told, searches] = [[], []];
  const cache = { kernel: { find: (id) => [root, dir, other][id - 1] } };
  const helper = { findWatches: () => new Promise((resolve) => searches.push(resolve)) };
  const listener = { onFound() {}, onWatcherFound: (replay) => told.push(replay), onProblem: assert.fail };
  const watchers = new Watchers(cache, helper, systemClock, listener);
  const untilSearching = () => pollUntil('a search', () => searches.length > 0);
  async function find(...watched) {
    await untilSearching();
    await searches.shift()({ inodes: watched.map(({ id }) => id), hidden: [], processorMs: 0 });
  }
  watchers.onProgramCall();
  await find(root);
  return { watchers, told, untilSearching, find };
}

test('a hidden program is known by a file that it opened before a search that failed', async () => {
  const outsider = { pid: 7, name: 'editor', threads: [7], isOutsider: true };
  const findWatches = mock.fn(async () => ({ inodes: [], hidden: [outsider], processorMs: 0 }));
  findWatches.mock.mockImplementationOnce(() => Promise.reject(new Error('the helper ended')));
  const cache = { root: { ...root, directory: { entries: new Map() } }, kernel: { find: () => undefined } };
  const watchers = new Watchers(cache, { findWatches }, systemClock, { onFound() {}, onProblem() {} });
  watchers.onProgramCall(7, dir.id);
  await pollUntil('a failed search', () => findWatches.mock.callCount() > 0);
  watchers.offer(removal(dir, 'inner'));
  await pollUntil('another search', () => findWatches.mock.callCount() > 1);
  assert.deepEqual(watchers.hidden.names, ['editor']);
});

describe('a change that no known watch covers', () => {
  const inner = removal(dir, 'inner');

  test('is told only if the next search finds a watch', async () => {
    const { watchers, told, find } = await watchersOfRoot();
    watchers.offer(inner);
    watchers.offer(removal(other, 'unwatched'));
    assert.deepEqual(told, []);
    await find(root, dir);
    assert.deepEqual(told, [inner]);
  });

  for (const [how, ending] of Object.entries(ENDINGS)) {
    test(`is told before its directory is ${how}`, async () => {
      const { watchers, told } = await watchersOfRoot();
      watchers.offer(inner);
      watchers.offer(ending);
      assert.deepEqual(told, [inner, ending]);
    });
  }

  test('is told before a move out of its directory', async () => {
    const { watchers, told } = await watchersOfRoot();
    const move = { kind: 'moved', at: { parent: dir, name: 'a' }, to: { parent: root, name: 'a' } };
    watchers.offer(inner);
    watchers.offer(removal(other, 'unwatched'));
    watchers.offer(move);
    assert.deepEqual(told, [inner, move]);
  });

  test('waits for a search that began after it, also behind a removal', async () => {
    const { watchers, told, untilSearching, find } = await watchersOfRoot();
    const late = removal(other, 'late');
    watchers.offer(inner);
    await untilSearching();
    watchers.offer(ENDINGS.removed);
    watchers.offer(late);
    await find(root);
    await find(root, other);
    assert.deepEqual(told, [inner, ENDINGS.removed, late]);
  });
});
