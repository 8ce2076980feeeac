// Jobs get stuck and come free in a seeded order. A write to a full pipe stands in for a slow disk.
import assert from 'node:assert/strict';
import { closeSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { borrow } from '../../dist/platform/files.js';
import { Export } from '../../dist/server/export/export.js';
import { findRoute, landmarkOf } from '../../dist/server/location/landmark.js';
import { run, seedOr, seededRandom, tempDir, within } from '../support/index.mjs';

const PIPE_BYTES = 65536;
const TOO_MUCH = Buffer.alloc(PIPE_BYTES + 1);
const JOBS = 24;

test('whichever jobs are stuck, the others are done, and each stuck one ends once it is free', async (t) => {
  const root = tempDir(t);
  await run(
    'mkfifo',
    Array.from({ length: JOBS }, (_, n) => join(root, `${n}`)),
  );
  const rootFd = openSync(root, 'r');
  const place = { route: findRoute(root, () => {}), landmark: landmarkOf(rootFd, true) };
  closeSync(rootFd);
  const exported = new Export(place, true, { error: assert.fail, warn: assert.fail }, assert.fail);
  const random = seededRandom(seedOr(1));
  const stuck = [];
  const [ended, others] = [[], []];
  const freeOne = () =>
    readSync(stuck.splice(random.int(0, stuck.length - 1), 1)[0], Buffer.alloc(PIPE_BYTES));
  try {
    for (let disk = 0; disk < JOBS; disk++) {
      const fd = openSync(join(root, `${disk}`), 'r+');
      stuck.push(fd);
      ended.push(exported.run('edit', [{ fd, data: borrow(TOO_MUCH) }], { asker: {}, disk, changes: true }));
      others.push(exported.afterEarlierJobs());
      await sleep(random.pick([0, 30, 130]));
      // Only a job that has started has anything in its pipe.
      if (stuck.length > 1 && (stuck.length > 3 || random.chance(0.5))) {
        await within(20_000, 'the job before', others.at(-2));
        const newest = stuck.pop();
        freeOne();
        stuck.push(newest);
      }
      if (random.chance(0.5)) await within(20_000, 'a job behind a stuck one', others.at(-1));
    }
  } finally {
    await within(20_000, 'the last job', others.at(-1)).finally(() => {
      while (stuck.length > 0) freeOne();
    });
  }
  for (const { value } of await within(20_000, 'the stuck jobs', Promise.all(ended)))
    assert.equal(value[0].nlink, 1);
});
