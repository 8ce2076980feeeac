// The server refuses every change by itself. What counts as one is found by trying each request on a
// writable export, so a wrong entry in the table of operations cannot excuse itself.
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { test } from 'node:test';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { OpenFlag, WriteFlag } from '../../../dist/protocol/structs.js';
import { startWithDevices } from '../../support/devices.mjs';
import { pollUntil, startServer, tempDir } from '../../support/index.mjs';
import { at, blankRequest, connectRaw, held } from '../../support/raw-client.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';
import {
  FREE,
  OPEN,
  journalOf,
  makeSampleFiles,
  openSampleFile,
  outcomeOf,
  sampleRequests,
  batchOf,
  sampleChanges,
  stateOf,
} from './sample-requests.mjs';

const GIVEN_TIME = { set: 'given', time: { seconds: 1n, nanoseconds: 0 } };

const CASES = [
  ...Object.keys(OPERATIONS).map((name) => [name, name, {}]),
  ...Object.keys(sampleChanges('')).map((kind) => [`a batch with ${kind}`, 'change', kind]),
  ['open for reading with O_TRUNC', 'open', { flags: OpenFlag.read | OpenFlag.truncate }],
  ['open with O_TRUNC alone', 'open', { flags: OpenFlag.truncate, readLength: 0 }],
  ['create for reading', 'create', { flags: OpenFlag.read }],
  ['append', 'write', { flags: WriteFlag.append }],
  ['truncate', 'setattr', { mode: undefined, size: 0 }],
  ['truncate by handle', 'setattr', { target: held(OPEN), mode: undefined, size: 0 }],
  ['set a time', 'setattr', { mode: undefined, mtime: GIVEN_TIME }],
];

async function checkRefusals(t, endWriting) {
  const stateHome = tempDir(t);
  const { server, config, addDevice } = await startWithDevices(t, { env: { XDG_STATE_HOME: stateHome } });
  const device = addDevice('laptop');
  const sys = await startSyscalls(t, server.root);
  const ownFiles = () => readdirSync(stateHome, { recursive: true });
  const wholeStateOf = async (dir) => [await stateOf(sys, dir), ownFiles()];
  async function prepare(dir, [, name, fields]) {
    await makeSampleFiles(sys, dir);
    const client = await device.connect();
    await openSampleFile(client, dir);
    await client.call('deliver', { journal: journalOf(dir), first: 1 });
    const { attr } = await client.call('getattr', { target: at(dir) });
    const given = name === 'change' && fields.length ? batchOf(sampleChanges(dir)[fields]) : fields;
    const request = { ...blankRequest(name), ...sampleRequests(dir, attr)[name], ...given };
    return async () => {
      const before = await wholeStateOf(dir);
      const outcome = await outcomeOf(client.call(name, request));
      const changed = !isDeepStrictEqual(await wholeStateOf(dir), before);
      return { outcome, changed, declared: OPERATIONS[name].effect(request) !== 'none' };
    };
  }

  const trials = [];
  for (const [index, sample] of CASES.entries()) {
    const writable = await (await prepare(`writable-${index}`, sample))();
    trials.push({ title: sample[0], writable, tryReadOnly: await prepare(`read-only-${index}`, sample) });
  }
  endWriting({ server, config, device });
  await pollUntil('the switch', async () => !(await device.connect()).welcome.readWrite);

  for (const { title, writable, tryReadOnly } of trials) {
    await t.test(title, async () => {
      // A batch counts as a change whatever it holds, and a copy that has no name takes room.
      const changes = writable.changed || title === 'a batch with hold' || title === 'keep';
      assert.deepEqual(writable, { outcome: 'success', changed: writable.changed, declared: changes });
      assert.deepEqual(await tryReadOnly(), {
        outcome: changes ? 'EROFS' : 'success',
        changed: false,
        declared: changes,
      });
    });
  }
}

test('once the switch is off, every change is EROFS, even through a handle opened before', (t) =>
  checkRefusals(t, ({ server, config }) => server.reload({ ...config, readWrite: false })));

test('so it is once the device may only read', (t) =>
  checkRefusals(t, ({ device }) => device.grant({ readOnly: true })));

test('a server is read-only by default, whatever flags an open carries', async (t) => {
  const server = await startServer(t);
  const sys = await startSyscalls(t, server.root);
  await makeSampleFiles(sys, 'dir');
  const before = await sys.lstat('dir/file');
  const client = await connectRaw(t, server);
  for (let flags = 0; flags < 256; flags++) {
    const expected = flags & (OpenFlag.write | OpenFlag.truncate) ? 'EROFS' : 'success';
    assert.equal(
      await outcomeOf(client.call('open', { target: at('dir/file'), flags })),
      expected,
      `flags ${flags}`,
    );
    const create = { dir: at('dir'), name: 'file', handle: FREE, flags };
    assert.equal(await outcomeOf(client.call('create', create)), 'EROFS', `flags ${flags}`);
  }
  assert.deepEqual(await sys.lstat('dir/file'), before);
});
