import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Pace } from '../../../dist/client/pins/pace.js';

const BLOCK = 128 * 1024;
const TRANSFER_MS = 20;

/** Downloads for a second of pretended time. Returns how many requests left, and the most that were under way. */
async function download({ isProgramAtWork, isAwaited = false }) {
  let now = 0;
  const timers = [];
  const clock = {
    now: () => now,
    setTimeout(run, ms) {
      timers.push({ at: now + ms, run });
      return { close() {} };
    },
  };
  const link = {
    baseRoundTripMs: 10,
    get foregroundAt() {
      return isProgramAtWork(now) ? now : -Infinity;
    },
  };
  const pace = new Pace(link, clock, () => isAwaited);
  const seen = { requests: 0, atOnce: 0 };
  let underWay = 0;
  void (async () => {
    while (seen.requests < 10_000) {
      for (let hold; (hold = pace.hold());) await hold;
      seen.requests++;
      seen.atOnce = Math.max(seen.atOnce, ++underWay);
      pace.track(BLOCK, new Promise((done) => clock.setTimeout(() => done(underWay--), TRANSFER_MS)));
    }
  })();
  for (; now < 1000; now++) {
    for (const { at, run } of timers) if (at === now) run();
    await new Promise(setImmediate);
  }
  return seen;
}

test('while a program uses the link, downloads go singly and take a fifth of its time', async () => {
  assert.deepEqual(await download({ isProgramAtWork: () => true }), { requests: 10, atOnce: 1 });
});

test('downloads fill the window once programs are done, or if the user waits for them', async () => {
  for (const options of [
    { isProgramAtWork: (now) => now < 500 },
    { isProgramAtWork: () => true, isAwaited: true },
  ]) {
    const { requests, atOnce } = await download(options);
    assert.ok(requests > 100 && atOnce >= 4, `${requests} requests, ${atOnce} at once`);
  }
});
