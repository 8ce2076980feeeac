// The client checks what a server sends. A lie may cost an error, but never a crash, a hang or a
// name that a program could be misled by.
import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { ALL_FEATURES } from '../../../dist/protocol/features.js';
import { decodeBody } from '../../../dist/protocol/frame.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { CONTROL, FIRST_CONTROL_TYPE, NOTICES, encodeMessage } from '../../../dist/protocol/messages.js';
import { OPERATIONS, OPERATION_NAMES } from '../../../dist/protocol/operations.js';
import { isDirectory } from '../../../dist/protocol/structs.js';
import {
  clientCommand,
  eventually,
  mountAt,
  mountClient,
  run,
  seedOr,
  seededRandom,
  startServer,
  suiteScope,
  tempDir,
} from '../../support/index.mjs';
import { frameBytes, greetingBytes } from '../../support/raw-client.mjs';
import { startSyscalls } from '../../support/syscalls.mjs';
import { bytesOf, editing, listenOnLoopback, startLyingServer } from './lying-server.mjs';
import { mutate } from './mutate.mjs';

const CONTENTS = 'contents';
const LARGE_CONTENTS = CONTENTS.repeat(40_000);
const NAMES = ['file', 'large', 'link'];
const BAD_NAMES = ['../escape', 'a/b', '', '.', '..', 'a\0b', 'n'.repeat(2000)];

const attributesIn = (reply) =>
  [reply.attr, ...(reply.entries ?? []).map(({ attr }) => attr)].filter(Boolean);
const editingAttributes = (edit) =>
  editing(['lookup', 'getattr', 'list'], (reply) =>
    attributesIn(reply)
      .filter(({ mode }) => !isDirectory(mode))
      .forEach(edit),
  );
const forReplies = (spoil) => (frame) => (OPERATION_NAMES.has(frame.type) ? spoil(frame) : undefined);

function once(lie) {
  let told = false;
  return (frame) => {
    const bytes = told ? undefined : lie(frame);
    told ||= bytes !== undefined;
    return bytes;
  };
}

const withLength = (length) => (frame) => {
  const bytes = bytesOf(frame);
  bytes.writeUInt32LE(length);
  return bytes;
};

/** Lies after which a call must give the truth or an error. */
const LIES = {
  ...Object.fromEntries(
    BAD_NAMES.map((name) => [
      `a listing with the name ${JSON.stringify(name.slice(0, 10))}`,
      editing(['list'], ({ entries }) => entries.push({ ...entries[0], name })),
    ]),
  ),
  'a file of no known type': editingAttributes((attr) => (attr.mode = 0o170644)),
  'a symlink target with a NUL': editingAttributes((attr) => (attr.link &&= 'cut\0short')),
  'a symlink target of 60,000 bytes': editingAttributes((attr) => (attr.link &&= 'x'.repeat(60_000))),
  'more data than was asked for': editing(
    ['read'],
    (reply) =>
      (reply.data = Buffer.concat([reply.data, Buffer.alloc(LIMITS.dataBytes + 1 - reply.data.length)])),
  ),
  'a listing that never ends': (frame) =>
    frame.type === OPERATIONS.list.code ? endlessPage(frame) : undefined,
  'an unknown error number': forReplies((frame) => bytesOf({ ...frame, status: 0xffff })),
  'a reply that is cut short': once(
    forReplies((frame) => bytesOf({ ...frame, body: frame.body.subarray(0, 1) })),
  ),
  'replies that are all cut short': forReplies((frame) =>
    bytesOf({ ...frame, body: frame.body.subarray(0, 1) }),
  ),
  'a reply of another type': once(forReplies((frame) => bytesOf({ ...frame, type: OPERATIONS.close.code }))),
  'a reply to no request': once(
    forReplies((frame) => Buffer.concat([bytesOf({ ...frame, id: 2 ** 40 }), bytesOf(frame)])),
  ),
  'a frame of 4 GiB': once(forReplies(withLength(0xffffffff))),
  'a frame shorter than its header': once(forReplies(withLength(3))),
  'frames of 4 GiB without end': forReplies(withLength(0xffffffff)),
};

let lastPage;
function endlessPage(frame) {
  if (frame.status === 0) lastPage = frame.body;
  return editing(['list'], (reply) => Object.assign(reply, { done: false, entries: [] }))({
    ...frame,
    status: 0,
    body: lastPage,
  });
}

describe('a server that lies', () => {
  const scope = suiteScope();
  let server, liar, mount, sys;
  let trees = 0;
  before(async () => {
    server = await startServer(scope);
    liar = await startLyingServer(scope, server);
    mount = await mountClient(scope, liar, { flags: ['--timeout=1', '--compression=off'] });
    sys = await startSyscalls(scope, '/');
  });

  /** A directory that the mount has not seen. It lies two levels down, where no change is pushed. */
  function newTree() {
    const tree = join(`${trees++}`, 'tree');
    mkdirSync(join(server.root, tree), { recursive: true });
    writeFileSync(join(server.root, tree, 'file'), CONTENTS);
    writeFileSync(join(server.root, tree, 'large'), LARGE_CONTENTS);
    symlinkSync('file', join(server.root, tree, 'link'));
    return join(mount.path, tree);
  }

  const looksAt = (tree) => [
    [() => sys.listdir(tree), NAMES],
    [() => sys.lstat(`${tree}/file`).then(({ type }) => type), 'file'],
    [() => sys.readlink(`${tree}/link`), 'file'],
    [() => sys.readFile(`${tree}/large`).then((text) => text === LARGE_CONTENTS), true],
  ];

  async function assertRecovers() {
    liar.lie = undefined;
    assert.ok(mount.process.running, mount.process.output);
    await eventually(async () => {
      const tree = newTree();
      await eventually(() => sys.lstat(tree), { timeoutMs: 1000 });
      for (const [look, truth] of looksAt(tree)) assert.deepEqual(await look(), truth);
    });
    assert.doesNotMatch(mount.process.output, /TypeError|RangeError/);
  }

  for (const [title, lie] of Object.entries(LIES)) {
    test(title, async (t) => {
      t.after(() => (liar.lie = undefined));
      const tree = newTree();
      await eventually(() => sys.lstat(tree));
      Object.assign(liar, { lie, lies: 0 });
      for (const [look, truth] of looksAt(tree)) {
        const seen = await look().catch(({ code, message }) => (code === 'EIO' ? truth : message));
        assert.deepEqual(seen, truth);
      }
      assert.ok(liar.lies > 0, 'the lie was never told');
      await assertRecovers();
    });
  }

  test('a notice of a change to a name that is none', async (t) => {
    t.after(() => (liar.lie = undefined));
    for (const name of BAD_NAMES.filter(Boolean)) {
      const tree = newTree();
      await eventually(() => sys.listdir(tree));
      Object.assign(liar, {
        lies: 0,
        lie: once((frame) => {
          if (frame.type !== NOTICES.changes.type) return undefined;
          const { changes } = decodeBody(NOTICES.changes.body, frame, ALL_FEATURES);
          const added = changes.find((change) => change.name === 'added');
          return (
            added &&
            frameBytes(
              encodeMessage(NOTICES.changes, { changes: [...changes, { ...added, name }] }, ALL_FEATURES),
            )
          );
        }),
      });
      writeFileSync(join(tree.replace(mount.path, server.root), 'added'), '');
      await eventually(async () => assert.deepEqual(await sys.listdir(tree), ['added', ...NAMES]));
      assert.equal(liar.lies, 1);
    }
    await assertRecovers();
  });

  test('seeded faults in replies and notices', async () => {
    const random = seededRandom(seedOr(1));
    const spoil = (frame) =>
      bytesOf({
        ...frame,
        body: Buffer.concat([mutate(random, frame.body.subarray(0, 400)), frame.body.subarray(400)]),
      });
    Object.assign(liar, {
      lies: 0,
      lie: (frame) => (frame.type < FIRST_CONTROL_TYPE && random.chance(0.3) ? spoil(frame) : undefined),
    });
    for (let round = 0; round < 1000 && liar.lies < 150; round++) {
      const tree = newTree();
      // A spoiled size may be petabytes, so nothing here reads to the end of a file.
      const readSome = (path) =>
        sys
          .open(path, 'O_RDONLY|O_NONBLOCK|O_NOFOLLOW')
          .then((fd) => sys.pread(fd, 20_000, 0).finally(() => sys.close(fd)));
      for (const look of [
        () => sys.listdir(tree),
        () => sys.readlink(`${tree}/link`),
        () => readSome(`${tree}/large`),
        () => sys.statvfs(tree),
      ]) {
        await look().catch((error) =>
          assert.match(
            error.code ?? error.message,
            /^E(?!NOTCONN|CONNABORTED)[A-Z]+$/,
            mount.process.output.slice(-2000),
          ),
        );
      }
    }
    assert.ok(liar.lies >= 150);
    // A well-formed lie, such as another inode number for the root, stays cached until the session ends.
    liar.lie = undefined;
    for (const pid of server.workerPids()) process.kill(pid, 'SIGKILL');
    await assertRecovers();
  });
});

describe('something that is no NetFS server', { concurrency: 2 }, () => {
  const refusal = frameBytes(encodeMessage(CONTROL.refusal, { reason: 'no\x1b[2J\nsecond line' }));
  const ANSWERS = {
    'another protocol': [Buffer.from('SSH-2.0-other\r\n')],
    'junk in place of the welcome': [greetingBytes(), seededRandom(1).bytes(5000)],
    'an empty welcome': [
      greetingBytes(),
      bytesOf({ type: CONTROL.welcome.type, id: 0, body: Buffer.alloc(0) }),
    ],
    'a refusal with terminal codes': [greetingBytes(), refusal],
  };
  for (const [title, answers] of Object.entries(ANSWERS)) {
    test(`${title} gets one plain line and no mount`, async (t) => {
      const port = await listenOnLoopback(t, (socket) => {
        const left = [...answers];
        socket.on('data', () => left.length > 0 && socket.write(left.shift()));
      });
      const path = tempDir(t);
      const { status, stderr } = await run(clientCommand, ['--server=127.0.0.1', `--port=${port}`, path], {
        check: false,
      });
      assert.equal(status, 1);
      assert.match(stderr, /^[ -~]*127\.0\.0\.1[ -~]*\n$/);
      assert.equal(mountAt(path), undefined);
    });
  }
});
