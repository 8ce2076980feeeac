// What is stored of conflicts: the kept files, and the notes in each of their formats.
import assert from 'node:assert/strict';
import {
  lstatSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  readlinkSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileNameFor } from '../../../dist/client/journal/file-names.js';
import { readNotes } from '../../../dist/client/journal/refusal-notes.js';
import { surveyRefusals } from '../../../dist/client/leftovers.js';
import { MTIME, directory, file, openRefusals, symlink } from '../../support/conflicts.mjs';
import { needsRoot, tempDir } from '../../support/index.mjs';

const MOUNT = '/mnt/pi';
const notesFileIn = (stateDir) => join(stateDir, 'refusals', fileNameFor(MOUNT));
const notesIn = (stateDir) => readNotes(notesFileIn(stateDir)).open;
const plain = (path, files) => ({ path, reason: 'both sides changed it', kind: 'plain', files });

test('a kept tree has its types, safe modes and times, and counts as one item', async (t) => {
  const stateDir = tempDir(t);
  const refusals = openRefusals(stateDir, MOUNT);
  await refusals.addConflict(
    plain('a/d', [
      directory('a/d', 0o2050),
      file('a/d/run', 'text', 0o4055),
      symlink('a/d/link', '/nowhere'),
      { ...file('a/d/fifo', ''), mode: 0o010640 },
      { ...file('a/d/socket', ''), mode: 0o140600 },
      ...Array.from({ length: 50 }, (_, n) => file(`a/d/many/${n}`, `${n}`)),
    ]),
  );
  const [{ keptAs }] = notesIn(stateDir);
  const stats = ['', 'run', 'link', 'fifo'].map((name) => lstatSync(join(keptAs, name), { bigint: true }));
  assert.deepEqual(
    stats.map(({ mode }) => Number(mode)),
    [0o040750, 0o100455, 0o120777, 0o010640],
  );
  for (const { mtimeNs } of stats)
    assert.equal(mtimeNs, MTIME.seconds * 10n ** 9n + BigInt(MTIME.nanoseconds));
  assert.deepEqual(readdirSync(keptAs), ['fifo', 'link', 'many', 'run']);
  assert.equal(readlinkSync(join(keptAs, 'link')), '/nowhere');
  assert.deepEqual(
    surveyRefusals(stateDir).map(({ path, mountPoint }) => [path, mountPoint]),
    [[keptAs, MOUNT]],
  );
  assert.deepEqual([refusals.takeForFsync(), refusals.takeForSync().count], [undefined, 1]);
});

test('a conflict that cannot be stored whole leaves nothing', async (t) => {
  const [stateDir, outside] = [tempDir(t), tempDir(t)];
  const refusals = openRefusals(stateDir, MOUNT);
  function* failing() {
    yield file('d/first', 'text');
    throw new Error('unreadable');
  }
  for (const files of [failing(), [symlink('d', outside), file('d/f', '')], [file('d/../../f', '')]])
    await assert.rejects(refusals.addConflict(plain('d', files)));
  writeFileSync(join(stateDir, 'refusals'), '');
  await assert.rejects(refusals.addConflict(plain('d', [file('d/f', 'text')])));
  assert.deepEqual(
    [readdirSync(join(stateDir, 'rescued')), readdirSync(outside), refusals.count],
    [[], [], 0],
  );
});

test("root gives all of a kept tree to the mount's owner", needsRoot, async (t) => {
  const stateDir = tempDir(t);
  const refusals = openRefusals(stateDir, MOUNT, { account: { uid: 4321, gid: 4322 } });
  await refusals.addConflict(plain('a/d', [file('a/d/f', ''), symlink('a/d/link', 'f')]));
  const rescued = join(stateDir, 'rescued');
  const owners = readdirSync(rescued, { recursive: true }).map((path) => lstatSync(join(rescued, path)).uid);
  assert.deepEqual(owners, Array(5).fill(4321));
});

test('a note stays through a sync and a restart, until it is resolved or its copy is removed', async (t) => {
  const stateDir = tempDir(t);
  const first = openRefusals(stateDir, MOUNT);
  await first.addConflict(plain('removed', []));
  await first.addConflict(plain('not \xff text', [symlink('not \xff text', 'dangling')]));
  first.takeForSync();
  await first.whenRescued;
  await first.addConflict(plain('later', []));
  const second = openRefusals(stateDir, MOUNT);
  assert.deepEqual([second.unresolved, second.latest.map(({ path }) => path)], [3, ['later']]);
  const [removed, kept, later] = notesIn(stateDir);
  assert.deepEqual([removed.isNamed, removed.keptAs, later.isNamed], [true, null, false]);
  await second.resolve(later.id);
  rmSync(Buffer.from(kept.keptAs, 'latin1'));
  await second.refresh();
  assert.deepEqual([second.unresolved, second.unreported, second.count], [1, 0, 0]);
  assert.deepEqual(notesIn(stateDir), [removed]);
});

test('netfs-refusals-1 is read, and rewritten with the same ids', (t) => {
  const stateDir = tempDir(t);
  const [whole, parts] = ['é', 'parts'].map((name) => join(stateDir, name));
  for (const path of [whole, parts]) writeFileSync(path, '');
  mkdirSync(join(stateDir, 'refusals'));
  const at = '"at":"2026-03-01T18:15:02.000Z"';
  writeFileSync(
    notesFileIn(stateDir),
    `{"format":"netfs-refusals-1","mountPoint":"/mnt/pi"}
{"path":"é","error":"EEXIST","keptAs":"${whole}","message":"the server did not create é: somebody else has taken that name (EEXIST). Your version is kept in ${whole}",${at}}
{"path":"named","error":"EEXIST","keptAs":null,"message":"the server did not create named: somebody else has taken that name (EEXIST)",${at}}
{"named":true}
{"path":"big","error":"ENOSPC","keptAs":"${parts}","message":"the server did not write big: its disk is full (ENOSPC). The parts that you wrote are kept in ${parts}",${at}}
{"path":"new","error":"EACCES","keptAs":null,"message":"the server did not rename a file to new: permission is denied (EACCES)",${at}}
`,
  );
  const before = readNotes(notesFileIn(stateDir));
  assert.deepEqual(
    before.open.map(({ path, kind, reason }) => [path, kind, reason]),
    [
      ['\xc3\xa9', 'content', 'somebody else has taken that name (EEXIST)'],
      ['big', 'parts', 'its disk is full (ENOSPC)'],
      ['new', 'other', 'permission is denied (EACCES)'],
    ],
  );
  assert.equal(openRefusals(stateDir, MOUNT).unreported, 1);
  assert.match(readFileSync(notesFileIn(stateDir), 'utf8'), /^{"format":"netfs-refusals-2"/);
  assert.deepEqual(readNotes(notesFileIn(stateDir)), { ...before, isDamaged: false });
});

test('netfs-refusals-2 is read', (t) => {
  const path = join(tempDir(t), 'notes');
  const rest =
    '"kind":"removal","path":"sub/f","error":"ESTALE","keptAs":null,"reason":"why","message":"text","mode":null,"at":"2026-03-01T18:15:02.000Z","root":"sub"';
  writeFileSync(
    path,
    `{"format":"netfs-refusals-2","mountPoint":"/mnt/pi"}
{"id":"00000000000000aa",${rest}}
{"id":"00000000000000bb",${rest}}
{"named":true}
{"resolved":"00000000000000aa"}
`,
  );
  assert.deepEqual(readNotes(path), {
    mountPoint: MOUNT,
    open: [{ id: '00000000000000bb', ...JSON.parse(`{${rest}}`), isNamed: true }],
    isDamaged: false,
    author: { uid: process.getuid(), gid: process.getgid() },
  });
});
