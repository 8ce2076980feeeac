import assert from 'node:assert/strict';
import { test } from 'node:test';
import { product } from './product.mjs';
import { assertSchedulesPass, runSchedule } from './world.mjs';
import { WriteBackWorld } from './write-back/world.mjs';

const { Journal } = product('client/journal/journal');
const { Queue } = product('client/changes/queue');
const { Refusals } = product('client/changes/write-back/refusals');
const { Overlay } = product('client/cache/overlay');
const { Tree } = product('client/cache/tree');
const { Descriptions } = product('server/executor/descriptions');
const { BatchFiles } = product('server/executor/batch-files');
const { Ledger } = product('server/ledger/ledger');

const run = (seed, fixed = {}) => runSchedule(seed, fixed, WriteBackWorld);

test('2,000 schedules with write-back lose, repeat, reorder and overwrite nothing', () =>
  assertSchedulesPass(1, 2000, WriteBackWorld));

test('so do 500 on a slow disk', () => assertSchedulesPass(1, 500, WriteBackWorld, { slowDisk: true }));

test('a seed gives the same schedule each time', async () => {
  for (let seed = 1; seed <= 100; seed++) assert.deepEqual((await run(seed)).lines, (await run(seed)).lines);
});

const SOLE = { program: 'sole writer' };
const RIVALS = { program: 'rivals' };
const CLOSE_RIVALS = { ...RIVALS, names: 1, deepShare: 0, faults: 0, clientKills: 0, serverKills: 0 };

/** Each is an object, its method, what becomes of that, the kind of schedule to try, and the failure to expect. */
const BUGS = {
  'the journal is not read back': [
    Journal.prototype,
    'records',
    () => () => [],
    SOLE,
    /last changes are missing/,
  ],
  'the server forgets that it has begun a change': [
    Ledger.prototype,
    'read',
    (intact) =>
      function (number) {
        const note = intact.call(this, number);
        return note.status === 'begun' ? { ...note, number: 0 } : note;
      },
    { ...SOLE, serverKills: 3 },
    /the server did not|never was|deep-equal/,
  ],
  'a change that waits for the server passes the backlog': [
    Queue.prototype,
    'hasTurn',
    () => () => true,
    SOLE,
    /no other change leaves while a journalled one|never was|differs|did not/,
  ],
  "the server does not look for others' changes": [
    BatchFiles.prototype,
    'isUnchanged',
    () => () => true,
    RIVALS,
    /unseen/,
  ],
  'refused data is not rescued': [
    Refusals.prototype,
    'add',
    () => () => {},
    { ...RIVALS, clientKills: 0 },
    /is lost/,
  ],
  'a refusal leaves its prediction in the cache': [
    Overlay.prototype,
    'lift',
    (intact) =>
      function (answers, ...others) {
        const taken = answers.map((answer) => ({
          ...answer,
          outcome: { ...answer.outcome, status: 'done' },
        }));
        intact.call(this, taken, ...others);
      },
    RIVALS,
    /stale/,
  ],
  // Only a writer who comes between two system calls shows this one.
  'a change fails because its file has moved on before it is described': [
    Descriptions.prototype,
    'named',
    () =>
      function (file, dir, name) {
        return this.set(file, () => this.scope.observe(dir, name));
      },
    { ...CLOSE_RIVALS, intrusionShare: 1 },
    /has succeeded, and is reported as ENOENT/,
  ],
  // Only an inode number that is used again shows this one.
  'the cache knows a file by its inode number alone': [
    Tree.prototype,
    'recordFile',
    (intact) =>
      function (attr, ...others) {
        const node = this.find(attr.ino);
        if (node) this.inodes.update(node, attr, ...others);
        return node ?? intact.call(this, attr, ...others);
      },
    { ...CLOSE_RIVALS, reusesInodes: true },
    /ENOTDIR/,
  ],
};

for (const [bug, [owner, method, breakIt, setup, expected]] of Object.entries(BUGS)) {
  test(`it is caught when ${bug}`, async (t) => {
    const intact = owner[method];
    owner[method] = breakIt(intact);
    let seed = 1;
    try {
      while (seed <= 3000 && !expected.test((await run(seed, setup)).failure?.message)) seed++;
    } finally {
      owner[method] = intact;
    }
    assert.ok(seed <= 3000, 'no schedule failed');
    t.diagnostic(`by seed ${seed}`);
    assert.equal((await run(seed, setup)).failure, undefined);
  });
}
