// A confined device tries every operation and every kind of change on files outside its directory, in every way to
// name them. The samples cover the whole table, or they fail, so a new operation cannot be left out.
import assert from 'node:assert/strict';
import { linkSync, mkdirSync, renameSync, rmSync, symlinkSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ALL_FEATURES, Feature } from '../../../dist/protocol/features.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { OpenFlag } from '../../../dist/protocol/structs.js';
import { startWithDevices } from '../../support/devices.mjs';
import { within } from '../../support/index.mjs';
import { at, held } from '../../support/raw-client.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';
import {
  FREE,
  OPEN,
  batchOf,
  fileRef,
  makeSampleFiles,
  openSampleFile,
  outcomeOf,
  sampleChanges,
  sampleRequests,
  stateOf,
} from '../guards/sample-requests.mjs';

const [DIRECTORY, CURSOR] = [3, 4];
/** All but those that change the layout of replies. */
const features = ALL_FEATURES & ~(Feature.birthTimes | Feature.acls | Feature.compression);

const CASES = [
  ...Object.keys(OPERATIONS).map((name) => [name, name, (path, dir) => sampleRequests(path, dir)[name]]),
  ...Object.keys(sampleChanges('')).map((kind) => [
    `a batch with ${kind}`,
    'change',
    (path) => batchOf(sampleChanges(path)[kind]),
  ]),
];

/** These name no file, or only end something of the session's own. */
const NAME_NO_FILE = ['close', 'claim', 'endJournal', 'forgetClient'];
/** These answer for each file on its own. */
const SHOWS_NOTHING = {
  fetch: ({ files }) => files.every((file) => file === undefined),
  survey: ({ files }) => files.every(({ isSame, ttl }) => !isSame && ttl === 0),
  deliver: ({ receipts, files }) => files.length === 0 && receipts.every(({ outcome }) => outcome !== 'done'),
  // It tells only of the session's own leases, which end at the directory's first change.
  pin: () => true,
  // Only a large file could match. test/mount/deltas tries those.
  probe: ({ verdict }) => verdict.outlook !== 'good',
};

function mapTargets(value, map) {
  if (Array.isArray(value)) return value.map((each) => mapTargets(each, map));
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return value;
  if ('path' in value && 'handle' in value) return { ...value, ...map(value) };
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, mapTargets(each, map)]));
}

const identityOf = ({ ino, generation }) => ({ ino, generation });

/** Each gives the path for the samples, and what to make of their targets. `name` has been moved from home to away. */
const WAYS = {
  'by its old path': (name) => [name],
  "by its path from the export's root": (name) => [`away/${name}`],
  'by ..': (name) => [`../away/${name}`],
  'by .. further in': (name) => [`inner/../../away/${name}`],
  'by an absolute path': (name, { root }) => [`${root}/away/${name}`],
  'through a symlink': (name) => [`shortcut/${name}`],
  'by its inode number': (name, known) => [name, ({ path }) => identityOf(known[path] ?? known.file)],
  'by a handle': (name) => [name, ({ path }) => ({ handle: path === name ? DIRECTORY : OPEN })],
  'by a handle, with what a journal expects': (name, known) => [
    name,
    ({ path }) => {
      const attr = known[path] ?? known.file;
      return { handle: path === name ? DIRECTORY : OPEN, ...identityOf(attr), expects: attr };
    },
  ],
};

async function confined(t) {
  const { server, addDevice } = await startWithDevices(t);
  const { root } = server;
  for (const dir of ['home/inner', 'away']) mkdirSync(join(root, dir), { recursive: true });
  symlinkSync('../away', join(root, 'home/shortcut'));
  const device = addDevice('guest', { path: 'home' });
  return { root, addDevice, device, sys: await startSyscalls(t, root) };
}

/** Opens the file and its directory, and has the server hold the file as after a lookup. */
async function openAll(client, name) {
  await openSampleFile(client, name);
  await client.call('change', batchOf({ kind: 'hold', file: fileRef(at(name)), handle: DIRECTORY }));
  const { attr: dir } = await client.call('getattr', { target: at(name) });
  const { attr: file } = await client.call('lookup', { dir: at(name), name: 'file', hold: true });
  return { [name]: dir, [`${name}/file`]: file, file };
}

for (const [generation, hello] of [
  ['a current', { features }],
  ['the oldest', {}],
])
  test(`${generation} client reaches a directory in its own, and in no way once that is moved out`, async (t) => {
    const { root, device, sys } = await confined(t);
    let number = 0;
    async function prepare() {
      const name = `${generation.length}-${number++}`;
      await makeSampleFiles(sys, `home/${name}`);
      const client = await device.connect({ hello });
      return { name, client, known: { root, ...(await openAll(client, name)) } };
    }
    for (const [title, operation, sample] of CASES)
      await t.test(title, async () => {
        const inside = await prepare();
        const reply = await inside.client.call(operation, sample(inside.name, inside.known[inside.name]));
        if (operation !== 'pin' && operation !== 'probe')
          assert.ok(!SHOWS_NOTHING[operation]?.(reply), 'the sample works inside');
        await inside.client.leave();

        for (const [way, pathAndMap] of Object.entries(WAYS)) {
          const { name, client, known } = await prepare();
          renameSync(join(root, 'home', name), join(root, 'away', name));
          const before = await stateOf(sys, `away/${name}`);
          const [path, map = () => ({})] = pathAndMap(name, known);
          const request = mapTargets(sample(path, known[name]), map);
          const answer = await client
            .call(operation, request)
            .catch((error) => error.code ?? Promise.reject(error));
          const isRefused = typeof answer === 'string' || SHOWS_NOTHING[operation]?.(answer);
          assert.ok(isRefused || NAME_NO_FILE.includes(operation), `it has succeeded ${way}`);
          assert.deepEqual(await stateOf(sys, `away/${name}`), before, way);
          await client.leave();
        }
      });
  });

test('a name that is a path is refused wherever an operation takes one', async (t) => {
  const { device, sys } = await confined(t);
  await makeSampleFiles(sys, 'home/dir');
  await makeSampleFiles(sys, 'away/dir');
  const client = await device.connect();
  const before = await stateOf(sys, '.');
  const samples = sampleRequests('dir');
  for (const [operation, sample] of Object.entries(samples))
    for (const field of ['name', 'newName'].filter((each) => 'dir' in sample && each in sample))
      for (const name of ['..', '../../away/dir/file', '../../away/dir/new', '../shortcut/dir/file'])
        assert.equal(
          await outcomeOf(client.call(operation, { ...sample, [field]: name })),
          'EINVAL',
          operation,
        );
  assert.equal(await outcomeOf(client.call('lookup', { dir: at(''), name: '..' })), 'EINVAL');
  assert.deepEqual(await stateOf(sys, '.'), before);
});

test('a change with one end outside is refused, and so is the rest of a listing', async (t) => {
  const { root, device, sys } = await confined(t);
  await makeSampleFiles(sys, 'home/gone');
  await makeSampleFiles(sys, 'home/stays');
  const client = await device.connect();
  const known = await openAll(client, 'gone');
  await client.call('open', { target: at('stays/file'), handle: FREE, flags: OpenFlag.write });
  assert.equal((await client.call('list', { dir: at('gone'), cursor: CURSOR, limit: 1 })).done, false);
  renameSync(join(root, 'home/gone'), join(root, 'away/gone'));
  const before = await stateOf(sys, '.');
  const [outside, inside] = [held(DIRECTORY), at('stays')];
  for (const [operation, request] of [
    ['link', { dir: inside, name: 'stolen', target: held(OPEN) }],
    ['link', { dir: inside, name: 'stolen', target: { ...at('gone/file'), ...identityOf(known.file) } }],
    ['link', { dir: outside, name: 'planted', target: at('stays/file') }],
    ['rename', { dir: outside, name: 'file', newDir: inside, newName: 'stolen' }],
    ['rename', { dir: inside, name: 'file', newDir: outside, newName: 'planted' }],
    ['copy', { from: OPEN, handle: FREE, length: 4 }],
    ['list', { dir: at('stays'), cursor: CURSOR, resume: true, limit: 100 }],
  ])
    assert.equal(await outcomeOf(client.call(operation, request)), 'ESTALE', operation);
  assert.deepEqual(await stateOf(sys, '.'), before);
});

test('an open file stays usable while it has a name inside, or none at all', async (t) => {
  const { root, device } = await confined(t);
  const path = (name) => join(root, name);
  const fates = {
    'is moved inside': [true, (file) => renameSync(file, path('home/inner/moved'))],
    'is removed': [true, unlinkSync],
    'keeps only another name inside': [
      true,
      (file) => [linkSync(file, path('home/inner/second')), unlinkSync(file)],
    ],
    'is moved out, and has another name inside': [
      true,
      (file) => [linkSync(file, path('home/inner/third')), renameSync(file, path('away/first'))],
    ],
    'has a name that looks removed': [true, (file) => renameSync(file, path('home/it (deleted)'))],
    'is moved out': [false, (file) => renameSync(file, path('away/moved'))],
    "is moved to a directory whose name starts like the device's": [
      false,
      (file) => [mkdirSync(path('home2')), renameSync(file, path('home2/file'))],
    ],
    'keeps only another name outside': [
      false,
      (file) => [linkSync(file, path('away/second')), unlinkSync(file)],
    ],
    'is moved out, and then removed': [
      false,
      (file) => [renameSync(file, path('away/x')), unlinkSync(path('away/x'))],
    ],
  };
  for (const [fate, [staysUsable, befall]] of Object.entries(fates))
    await t.test(fate, async () => {
      writeFileSync(path('home/file'), 'text');
      const client = await device.connect();
      await client.call('open', { target: at('file'), handle: OPEN, flags: OpenFlag.read | OpenFlag.write });
      befall(path('home/file'));
      for (const operation of ['read', 'write'])
        assert.equal(
          await outcomeOf(client.call(operation, sampleRequests('')[operation])),
          staysUsable ? 'success' : 'ESTALE',
        );
    });
});

test("the device's directory goes by its path, and a symlink there is not followed or shown", async (t) => {
  const { root, device, addDevice } = await confined(t);
  const client = await device.connect();
  const askRoot = () => outcomeOf(client.call('getattr', { target: at('') }));
  rmSync(join(root, 'home'), { recursive: true });
  assert.equal(await askRoot(), 'ENOENT');
  symlinkSync('away', join(root, 'home'));
  assert.equal(await askRoot(), 'ENOTDIR');
  mkdirSync(join(root, 'away/below'));
  const deeper = await addDevice('deeper', { path: 'home/below' }).connect();
  assert.match(await outcomeOf(deeper.call('list', { dir: at(''), cursor: CURSOR })), /ELOOP|ENOTDIR/);
  unlinkSync(join(root, 'home'));
  mkdirSync(join(root, 'home'));
  assert.equal(await askRoot(), 'success');
});

test('a session ends with its directory, and cannot be resumed from there or by another device', async (t) => {
  const { root, addDevice, device } = await confined(t);
  writeFileSync(join(root, 'away/file'), 'secret');
  const owner = addDevice('laptop');
  const wide = await owner.connect();
  await openSampleFile(wide, 'away');
  const hello = { token: wide.welcome.token, received: wide.received };
  assert.equal((await device.connect({ hello })).welcome.resumed, false);
  owner.grant({ path: 'home' });
  await within(2000, 'the session to end', wide.closed);
  const narrow = await owner.connect({ hello });
  assert.equal(narrow.welcome.resumed, false);
  assert.equal(await outcomeOf(narrow.call('read', { handle: OPEN, length: 6 })), 'EBADF');
});
