// Pins the formats in `stateDir`, and netfs-receipts-1. Users have such files, so never record them anew.
//
// The recordings are of mounts that were killed. In that of netfs-journal-1, changes 1 and 2 were refused and rescued,
// 3 and 4 were done, and the rest were never sent. The ledger is cut short after the last slot in use.
import assert from 'node:assert/strict';
import { chmodSync, readFileSync, readdirSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Backlog } from '../../../dist/client/changes/write-back/backlog.js';
import { hexOf } from '../../../dist/client/journal/file-names.js';
import { Journals } from '../../../dist/client/journal/journals.js';
import { decodeShown } from '../../../dist/client/journal/shown-file.js';
import { StateDirectory } from '../../../dist/client/journal/state-directory.js';
import { statusOf } from '../../../dist/protocol/errors.js';
import { takeJournalLedger } from '../../../dist/server/ledger/journal-ledgers.js';
import { defer, tempDir } from '../../support/index.mjs';
import { copyOfRecording, diskScopeOn } from './recording.mjs';

const ID = Buffer.from('00f37add4c97e85d0603d647ab2871eb', 'hex').toString('latin1');

test('a recorded journal gives the changes that it had not delivered', (t) => {
  const copy = copyOfRecording(t, import.meta.url);
  chmodSync(join(copy, 'journals'), 0o700);
  const state = new StateDirectory(copy, { uid: 0, gid: 0 }, { error: assert.fail });
  const [journal] = state.claimJournals(() => true);
  defer(t, () => journal.files.close());
  const backlog = Backlog.readFrom(journal);
  assert.deepEqual([journal.id, journal.header.server, journal.isDamaged], [ID, '127.0.0.1', false]);
  const changes = [...backlog.all()].map(({ number, change, record }) => {
    const { kind, isAppend, file, at, to, mode } = change;
    return [
      number,
      isAppend ? 'append' : kind,
      file?.path ?? at.name,
      to?.name,
      mode,
      `${journal.read(record)}`,
    ];
  });
  assert.deepEqual(changes, [
    [5, 'write', 'edited', undefined, undefined, 'O'],
    [6, 'append', 'log', undefined, undefined, 'line\n'],
    [7, 'create', 'new', undefined, 0o644, ''],
    [8, 'write', 'new', undefined, undefined, 'text\n'],
    [9, 'rename', 'new', 'named', undefined, ''],
    [10, 'setattr', 'named', undefined, 0o600, ''],
    [11, 'unlink', 'open', undefined, undefined, ''],
  ]);
});

test('a recorded netfs-journal-2 gives its changes, and what each rests on', (t) => {
  const journals = new Journals(join(copyOfRecording(t, import.meta.url), '0.3.0'));
  const [id] = readdirSync(journals.path)[0].split('.');
  const changes = journals.read(id, (journal) => {
    const queued = [...Backlog.readFrom(journal).all()];
    assert.equal(journal.isDamaged, false);
    return queued.map(({ number, change: { kind, file, at, to }, record }) =>
      [
        number,
        kind,
        file?.path,
        at?.name,
        to?.name,
        file?.after || at?.expects?.after,
        `${journal.read(record)}`,
      ]
        .filter(Boolean)
        .join(' '),
    );
  });
  assert.deepEqual(changes, [
    '3 write edited O',
    '4 write log line\n',
    '5 mkdir dir',
    '6 create new',
    '7 write dir/new 6 text\n',
    '8 rename new named 7',
    '9 setattr named 8',
    '10 link named hard 9',
    '11 symlink soft',
    '12 unlink gone',
    '13 rmdir empty',
  ]);
});

test('a recorded netfs-shown-1 gives the inode numbers and times that were shown', () => {
  const stored = readFileSync(new URL('recorded/0.3.0/shown', import.meta.url));
  const time = (seconds) => ({ seconds, nanoseconds: 5 });
  const times = { mtime: time(2n), ctime: time(3n), size: 9, realCtime: time(4n) };
  assert.deepEqual(decodeShown('the root', stored), {
    lastIno: 2n ** 51n + 1n,
    files: [
      { ino: 12n, generation: 7, made: { ino: 2n ** 51n + 1n, btime: time(1n) }, times },
      { ino: 13n, generation: 8, made: undefined, times: undefined },
    ],
  });
  assert.equal(decodeShown('another root', stored), undefined);
});

test("a journal's recorded ledger says what became of each change", (t) => {
  const ledger = takeJournalLedger(diskScopeOn(t, join(copyOfRecording(t, import.meta.url), 'receipts')), ID);
  const [refused, withheld, made, written, unsent] = [1, 2, 3, 4, 5].map((number) => ledger.read(number));
  assert.deepEqual([refused.status, refused.error], ['refused', statusOf('EEXIST')]);
  assert.deepEqual([withheld.status, made.status, written.status], ['withheld', 'done', 'done']);
  assert.deepEqual([made.file.size, written.file.size, written.file.ino], [0, 6, made.file.ino]);
  assert.equal(unsent.number, 0);
});

test('a recorded journal that ends within a record counts as damaged, since it has no counters', (t) => {
  const journals = new Journals(copyOfRecording(t, import.meta.url));
  const id = hexOf(ID);
  truncateSync(journals.pathOf(id, '0'), statSync(journals.pathOf(id, '0')).size - 20);
  const read = (journal) => [Backlog.readFrom(journal).length, journal.isDamaged];
  assert.deepEqual(journals.read(id, read), [6, true]);
});

test('a journal whose sync fails says so, and is synced again', async (t) => {
  const header = { server: 'pi', port: 1, root: '', mountPoint: '/mnt' };
  const owner = { uid: process.getuid(), gid: process.getgid() };
  const state = new StateDirectory(tempDir(t), owner, { warn: assert.fail, error: assert.fail });
  const journal = state.startJournal(ID, header);
  defer(t, () => journal.files.remove());
  const failure = new Error('EIO');
  t.mock.method(journal.files.newer, 'startSync', (done) => done(failure));
  journal.append({ type: 'rescued', file: 1 });
  for (let round = 0; round < 2; round++)
    assert.equal(await new Promise((resolve) => journal.tidy(resolve)), failure);
});
