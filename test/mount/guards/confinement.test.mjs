// Nothing leaves the root. Beside the export lies a twin of its files, so any request that got out
// would succeed there.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { afterEach, before, describe, test } from 'node:test';
import { OpenFlag } from '../../../dist/protocol/structs.js';
import { start, startServer, suiteScope, tempDir } from '../../support/index.mjs';
import { at, connectRaw, held } from '../../support/raw-client.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';
import {
  FREE,
  OPEN,
  makeSampleFiles,
  openSampleFile,
  outcomeOf,
  sampleRequests,
  stateOf,
} from './sample-requests.mjs';

const TARGET_FIELDS = ['target', 'dir', 'newDir'];
const SAMPLES = sampleRequests('inside');

/** Each [operation, field] for which the sample has one of `fields`. */
const usesOf = (fields) =>
  Object.entries(SAMPLES).flatMap(([name, sample]) =>
    fields.filter((field) => field in sample).map((field) => [name, field]),
  );

const EXCHANGE_FOREVER = `
import ctypes
renameat2, AT_FDCWD, RENAME_EXCHANGE = ctypes.CDLL(None).renameat2, -100, 2
for _ in range(20_000_000):
    renameat2(AT_FDCWD, b"swapped", AT_FDCWD, b"swapped-link", RENAME_EXCHANGE)`;

describe('confinement', () => {
  const scope = suiteScope();
  let top, sys, server, client, untouched;
  const outsideState = async () => [await stateOf(sys, 'outside'), await sys.listdir('.')];

  before(async () => {
    top = tempDir(scope);
    sys = await startSyscalls(scope, top);
    await sys.mkdir('export', 0o755);
    for (const dir of ['outside', 'export/inside', 'export/swapped']) await makeSampleFiles(sys, dir);
    await sys.writeFile('outside/file', 'a secret');
    const links = {
      relative: '../outside',
      absolute: join(top, 'outside'),
      up: '..',
      'swapped-link': '../outside',
      'to-file': '../outside/file',
      dangling: '../outside/planted',
    };
    for (const [name, target] of Object.entries(links)) await sys.symlink(target, `export/${name}`);
    server = await startServer(scope, { root: join(top, 'export'), readWrite: true });
    client = await connectRaw(scope, server);
    await openSampleFile(client, 'inside');
    untouched = await outsideState();
  });
  afterEach(async () => assert.deepEqual(await outsideState(), untouched));

  const WAYS_OUT = {
    '..': () => '../outside',
    '.. further in': () => 'inside/../../outside',
    'an absolute path': () => join(top, 'outside'),
    'a NUL after ..': () => '..\0/outside',
    'a NUL that would cut the path short': () => 'inside\0/elsewhere',
    'a relative symlink': () => 'relative',
    'an absolute symlink': () => 'absolute',
    'a symlink to ..': () => 'up/outside',
    'a symlink with a slash after it': () => 'relative/',
    'a symlink with a dot after it': () => 'relative/.',
  };
  for (const [way, pathOut] of Object.entries(WAYS_OUT)) {
    test(`no operation follows ${way}`, async () => {
      const spoiled = sampleRequests(pathOut());
      for (const [name, field] of usesOf(TARGET_FIELDS)) {
        const outcome = await outcomeOf(
          client.call(name, { ...SAMPLES[name], [field]: spoiled[name][field] }),
        );
        assert.match(outcome, /^(EINVAL|ELOOP|ENOTDIR)$/, `${name} with ${field}`);
      }
    });
  }

  test('no operation takes a name that is more than a name', async () => {
    const names = [
      '',
      '.',
      '..',
      '../../outside/file',
      '../../outside/new',
      join(top, 'outside/file'),
      'file\0x',
      'empty/',
    ];
    for (const [name, field] of usesOf(['name', 'newName']).filter(
      ([operation]) => 'dir' in SAMPLES[operation],
    )) {
      for (const bad of names) {
        assert.equal(
          await outcomeOf(client.call(name, { ...SAMPLES[name], [field]: bad })),
          'EINVAL',
          `${name} of ${bad}`,
        );
      }
    }
  });

  test('an operation on a symlink never reaches its target', async () => {
    const target = at('to-file');
    assert.equal((await client.call('getattr', { target })).attr.link, '../outside/file');
    const refused = [
      ['open', { target, flags: OpenFlag.read, readLength: 100 }],
      ['open', { target, flags: OpenFlag.write | OpenFlag.truncate | OpenFlag.reopen }],
      ['create', { name: 'to-file', handle: FREE, flags: OpenFlag.write | OpenFlag.truncate }],
      ['create', { name: 'dangling', handle: FREE, flags: OpenFlag.write }],
      ['setattr', { target, size: 0 }],
      ['fsync', { target }],
      ...['getXattr', 'setXattr', 'removeXattr'].map((name) => [name, { ...SAMPLES[name], target }]),
    ];
    for (const [name, request] of refused)
      assert.notEqual(await outcomeOf(client.call(name, request)), 'success', name);
    // Kernels differ on whether a symlink has a mode. The check after each test is what counts.
    await outcomeOf(client.call('setattr', { target, mode: 0o777 }));
    await client.call('setattr', { target, mtime: { set: 'now', time: { seconds: 0n, nanoseconds: 0 } } });
    assert.deepEqual((await client.call('listXattrs', { target })).names, []);
    assert.equal((await client.call('link', { name: 'second-name', target })).attr.link, '../outside/file');
  });

  test('knowing the inode number of a file outside does not open it', async () => {
    const { ino } = await sys.lstat('outside/file');
    for (const path of ['', 'to-file', 'relative/file']) {
      assert.equal(await outcomeOf(client.call('open', { target: { ...at(path), ino } })), 'ESTALE');
    }
  });

  test('a directory that is swapped for a symlink during requests leads nowhere', async (t) => {
    start(t, 'python3', ['-IS', '-c', EXCHANGE_FOREVER], { cwd: server.root });
    const samples = sampleRequests('swapped');
    const counts = { inside: 0, refused: 0 };
    const attempt = async () => {
      const changes = ['setattr', 'setXattr', 'mkdir'].map((name) =>
        outcomeOf(client.call(name, samples[name])),
      );
      const read = await client
        .call('open', samples.open)
        .catch(({ code }) => assert.match(code, /^(ELOOP|ENOTDIR)$/));
      if (read) assert.equal(String(read.data), 'contents');
      counts[read ? 'inside' : 'refused']++;
      await Promise.all(changes);
    };
    for (const deadline = performance.now() + 180_000; Math.min(counts.inside, counts.refused) < 500;) {
      assert.ok(performance.now() < deadline, `the race did not come about: ${JSON.stringify(counts)}`);
      await Promise.all(Array.from({ length: 20 }, attempt));
    }
  });

  test("another session's handle means nothing", async (t) => {
    const stranger = await connectRaw(t, server);
    const byHandle = Object.entries(SAMPLES).filter(
      ([name, { handle }]) => handle === OPEN && name !== 'close',
    );
    const byTarget = usesOf(TARGET_FIELDS).map(([name, field]) => [
      name,
      { ...SAMPLES[name], [field]: held(OPEN) },
    ]);
    for (const [name, request] of [...byHandle, ...byTarget]) {
      assert.equal(await outcomeOf(stranger.call(name, request)), 'EBADF', name);
    }
    await outcomeOf(stranger.call('close', { handle: OPEN }));
    assert.equal(String((await client.call('read', SAMPLES.read)).data), 'contents');
  });

  test('only extended attributes in the user namespace are reachable', async () => {
    for (const name of ['security.capability', 'trusted.note', 'system.posix_acl_access']) {
      for (const operation of ['getXattr', 'setXattr', 'removeXattr']) {
        assert.equal(await outcomeOf(client.call(operation, { ...SAMPLES[operation], name })), 'ENOTSUP');
      }
    }
  });
});
