// Jobs get stuck and come free in a seeded order. A write to a full pipe stands in for a slow disk.
import assert from 'node:assert/strict';
import { closeSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { lend } from '../../../dist/platform/libc.js';
import { Writer } from '../../../dist/protocol/codec.js';
import { HEADER_BYTES, decodeBody } from '../../../dist/protocol/frame.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { OpenFlag } from '../../../dist/protocol/structs.js';
import { Export } from '../../../dist/server/export/export.js';
import { findRootPath, rootIdentityOf } from '../../../dist/server/location/root-identity.js';
import { run, seedOr, seededRandom, tempDir, within } from '../../support/index.mjs';

const PIPE_BYTES = 65536;
const JOBS = 24;

/** The body of a request to append more to the handle 1 than a pipe holds. */
const TOO_MUCH = (() => {
  const writer = new Writer();
  OPERATIONS.write.request.write(writer, {
    handle: 1,
    offset: 0,
    flags: 1,
    data: Buffer.alloc(PIPE_BYTES + 1),
  });
  return Buffer.concat([writer.buffer.subarray(0, writer.offset), writer.tail]);
})();

function overfill(exported, fd, requester) {
  const request = { name: 'write', id: 1, status: 0, features: 0, body: lend(TOO_MUCH) };
  const handles = new Map([[1, { fd, ino: 1n, generation: 0, access: OpenFlag.write }]]);
  return exported.run('change', request, requester, { handles });
}

test('whichever jobs are stuck, the others are done, and each stuck one ends once it is free', async (t) => {
  const root = tempDir(t);
  await run(
    'mkfifo',
    Array.from({ length: JOBS }, (_, n) => join(root, `${n}`)),
  );
  const rootFd = openSync(root, 'r');
  const place = { rootPath: findRootPath(root, () => {}), rootIdentity: rootIdentityOf(rootFd, true) };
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
      ended.push(overfill(exported, fd, { asker: {}, disk, kind: random.pick(['change', 'bulk']) }));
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
  for (const { value } of await within(20_000, 'the stuck jobs', Promise.all(ended))) {
    const body = Buffer.from(value, 'latin1').subarray(HEADER_BYTES);
    assert.equal(decodeBody(OPERATIONS.write.reply, { body }).attr.nlink, 1);
  }
});
