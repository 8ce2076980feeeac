// The simulation is worth what it catches. Each test breaks one method of the client or the server, and
// expects a schedule that fails for the right reason, and passes without the bug.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { product } from './product.mjs';
import { runSchedule } from './world.mjs';

const { Client } = product('client/client');
const { BlockStore } = product('client/cache/block-store');
const { Notices } = product('client/cache/notices');
const { Trust } = product('client/cache/trust');
const { WaitingChanges } = product('client/changes/waiting-changes');
const { Writer } = product('client/changes/writer');
const { Locks } = product('client/operations/locks');
const { Remote } = product('client/remote/remote');
const { Outbox } = product('server/session/outbox');

const MAX_SCHEDULES = 3000;
// The failure to expect, and the kind of schedule to try. The rarer bugs get a narrower kind, to save time.
const STALE = { failure: /ms after it became/, setup: { program: 'sharers' } };
const DIFFERS = {
  failure: /differs from a plain directory|left a state that never was|deep-equal/,
  setup: { program: 'sole user' },
};
const onOneFile = (sign, setup) => ({ ...sign, setup: { ...sign.setup, names: 1, deepShare: 0, ...setup } });
const AT_RESTARTS = onOneFile(DIFFERS, { faults: 4, restarts: true, biases: { kill: 9, write: 6 } });

const nothing = () => () => {};

/** Each is a class, a method, what becomes of that method, and how that shows. */
const BUGS = {
  'the kernel is not told that a name changed': [Trust, 'dropKernelName', nothing, STALE],
  'the kernel is not told that attributes changed': [Trust, 'dropKernelAttributes', nothing, STALE],
  'the kernel keeps old pages at an open': [Trust, 'grantPagesToKernel', () => () => true, STALE],
  'attributes are trusted for twice their ttl': [
    Trust,
    'renewAttributes',
    () => (node, sentAt) => node.attr.ttl > 0 && (node.freshUntil = sentAt + 2 * node.attr.ttl),
    onOneFile(STALE, { watches: false }),
  ],
  'data never grows too old': [Trust, 'expireOldData', () => () => false, STALE],
  'data that a change overtook is kept': [
    Trust,
    'isDataCurrent',
    () => () => true,
    onOneFile(STALE, { tickMs: 2000 }),
  ],
  'a listing stays complete after a name became unknown': [Trust, 'expireListing', nothing, STALE],
  'an edit that moves no time is ignored': [
    Notices,
    'apply',
    (apply) =>
      function (change) {
        apply.call(this, { ...change, modified: false });
      },
    STALE,
  ],
  'the disk cache is believed whatever the times say': [
    BlockStore,
    'fromDisk',
    () => (node, index, stored) => ({ isUsable: true, ...stored }),
    onOneFile(STALE, { diskCache: true, cacheSize: 4000 }),
  ],
  'what this mount wrote is believed after others wrote too': [
    BlockStore,
    'doubt',
    (doubt) =>
      function (node, ...rest) {
        const staysCurrent = node.blocks?.isCurrent && node.blocks.isWritten;
        doubt.call(this, node, ...rest);
        if (staysCurrent) node.blocks.isCurrent = true;
      },
    onOneFile(STALE, {}),
  ],
  'an overflow of inotify is ignored': [Client, 'onReset', nothing, STALE],
  'a lock leaves cached data in place': [
    Locks,
    'refresh',
    nothing,
    onOneFile(STALE, { watches: false, biases: { readLocked: 20, edit: 6 } }),
  ],
  'close does not wait for writes': [Writer, 'flush', () => async () => {}, DIFFERS],
  'a write leaves old content in the cache': [
    BlockStore,
    'recordWrite',
    nothing,
    onOneFile(DIFFERS, { watches: false, biases: { write: 3, read: 3 } }),
  ],
  'a lost write is not reported': [Writer, 'onWriteLost', nothing, AT_RESTARTS],
  'files are not opened again after a restart': [Remote, 'reopenAll', nothing, DIFFERS],
  'an append is repeated after a kill of the server': [WaitingChanges, 'onDoubt', nothing, AT_RESTARTS],
  'a closed file stays open on the server': [
    Remote,
    'closeHandle',
    nothing,
    { failure: /the server has files open/ },
  ],
  'replies that a cut swallowed are not sent again': [
    Outbox,
    'add',
    () =>
      function () {
        this.acknowledged++;
        this.isPossible = () => true;
        this.acknowledge = () => {};
      },
    { failure: /still waiting/ },
  ],
};

async function firstSeedFailing({ failure: expected, setup }) {
  for (let seed = 1; seed <= MAX_SCHEDULES; seed++) {
    const { failure } = await runSchedule(seed, setup);
    if (failure && expected.test(failure.message)) return seed;
  }
  return assert.fail(`none of ${MAX_SCHEDULES} schedules failed`);
}

for (const [bug, [{ prototype }, method, breakIt, sign]] of Object.entries(BUGS)) {
  test(`it is caught when ${bug}`, async (t) => {
    const intact = prototype[method];
    assert.equal(typeof intact, 'function');
    prototype[method] = breakIt(intact);
    const seed = await firstSeedFailing(sign).finally(() => (prototype[method] = intact));
    t.diagnostic(`by seed ${seed}`);
    assert.equal((await runSchedule(seed, sign.setup)).failure, undefined);
  });
}
