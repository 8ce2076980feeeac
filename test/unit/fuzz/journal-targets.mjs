// What write-back and waiting changes store: journals, notes of refusals, both kinds of ledger and the known server.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  readdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { Backlog } from '../../../dist/client/changes/write-back/backlog.js';
import { Journals } from '../../../dist/client/journal/journals.js';
import { RefusalNotes, readNotes } from '../../../dist/client/journal/refusal-notes.js';
import { decodeShown } from '../../../dist/client/journal/shown-file.js';
import { openMemory } from '../../../dist/client/known-server.js';
import { FsError, ProtocolError } from '../../../dist/protocol/errors.js';
import { NO_FILE, WITHHELD } from '../../../dist/protocol/changes.js';
import { OWN_DISK } from '../../../dist/server/disk/volume.js';
import { JobAborted } from '../../../dist/server/disk/job-aborted.js';
import { holdClaim, makeClaim } from '../../../dist/server/ledger/claims.js';
import { takeJournalLedger } from '../../../dist/server/ledger/journal-ledgers.js';
import { valueOrError } from './outcomes.mjs';

const ID = 'ab'.repeat(16);
const RAW_ID = Buffer.from(ID, 'hex').toString('latin1');
const ORIGIN = { server: 'pi', port: 5555, root: '1:2:3:4@files', mountPoint: '/mnt/pi' };
const DONE = { ...WITHHELD, status: 'done', left: { ...NO_FILE, ino: 7n } };
const [ANSWERED, ACCEPTED] = [3, 12];

/** ext4 would write a file out at once that was emptied first. */
function overwrite(path, bytes) {
  rmSync(path, { force: true });
  writeFileSync(path, bytes);
}

/** Changes 1 to 3 are answered. The older file has changes up to 7. */
function writeJournal(journals, random) {
  const journal = journals.start(RAW_ID, ORIGIN);
  const backlog = new Backlog(journal);
  const texts = new Map();
  for (let number = 1; number <= ACCEPTED; number++) {
    const data = random.bytes(random.int(8, 300));
    const file = { ...NO_FILE, handle: 0, path: `file ${number}`, after: 0 };
    texts.set(number, data);
    backlog.add({ kind: 'write', file, offset: 0, data });
    if (number === 5) backlog.settle([DONE, DONE]);
    if (number === 7) journal.turn();
    if (number === 9) backlog.settle([DONE]);
  }
  journal.files.close();
  return texts;
}

/** Also for a test that tries every bit. `readBack` fails if a change is lost in silence, altered or out of order. */
export function journalFiles({ dir, random }) {
  const journals = new Journals(dir);
  const texts = writeJournal(journals, random);
  const paths = ['0', '1'].map((suffix) => journals.pathOf(ID, suffix));
  const samples = paths.map((path) => readFileSync(path));
  const readBack = (input, index) => {
    for (const [at, path] of paths.entries()) overwrite(path, at === index ? input : samples[at]);
    return journals.read(ID, (journal) => {
      const backlog = Backlog.readFrom(journal);
      const { length, last, settled, missing } = backlog;
      assert.equal(length, last - settled, 'the backlog has a gap');
      assert.ok(length === 0 || settled <= ANSWERED, 'a change would pass an earlier one');
      for (let number = settled + 1; number <= last; number++)
        assert.deepEqual(journal.read(backlog.at(number).record), texts.get(number));
      const stranded = [...backlog.histories.values()].filter(({ cause }) => cause);
      for (const history of stranded)
        assert.deepEqual([...history.parts()][0].data, texts.get(history.number));
      const isWhole = length > 0 && last === ACCEPTED;
      assert.ok(isWhole || journal.isDamaged, 'changes are missing, and nothing says so');
      const saved = Math.max(last - ANSWERED, 0) + stranded.filter(({ number }) => number > ANSWERED).length;
      return { isWhole, isDamaged: journal.isDamaged, saved, missing };
    });
  };
  return {
    samples,
    readBack,
    pending: ACCEPTED - ANSWERED,
    check(input, { index, intact }) {
      const { isWhole, isDamaged, saved } = readBack(input, index);
      if (intact) assert.deepEqual([isWhole, isDamaged], [true, false]);
      return isWhole ? 'delivered' : saved > 0 ? 'saved in part' : 'lost';
    },
  };
}

export function recordedJournal({ dir }) {
  const journals = new Journals(dir);
  mkdirSync(journals.path);
  const recorded = new URL('../formats/recorded/journals/', import.meta.url);
  const samples = readdirSync(recorded).map((name) => readFileSync(new URL(name, recorded)));
  return {
    samples,
    check(input, { index }) {
      for (const at of [0, 1]) overwrite(journals.pathOf(ID, `${at}`), at === index ? input : samples[at]);
      return journals.read(ID, (journal) => {
        const { length, last, settled } = Backlog.readFrom(journal);
        assert.equal(length, last - settled, 'the backlog has a gap');
        assert.ok(length === 0 || settled <= 4, 'a change would pass an earlier one');
        return journal.isDamaged ? 'damaged' : 'taken';
      });
    },
  };
}

export async function refusalNotes({ dir }) {
  const notes = new RefusalNotes(dir, '/mnt/pi', undefined);
  const note = { kind: 'plain', path: 'a', error: 'EIO', reason: 'why', message: 'why', mode: null };
  for (const [index, keptAs] of [null, dir, null, null].entries())
    await notes.add({ ...note, id: String(index).repeat(16), keptAs });
  await notes.markNamed();
  await notes.markResolved('3'.repeat(16));
  const path = join(dir, 'refusals', readdirSync(join(dir, 'refusals'))[0]);
  return {
    samples: [readFileSync(path)],
    check(input, { intact }) {
      writeFileSync(path, input);
      const { open, isDamaged } = readNotes(path);
      if (intact) assert.deepEqual([open.length, isDamaged], [3, false]);
      return isDamaged ? 'damaged' : 'taken';
    },
  };
}

/** The digest is put right in half of the rounds, so that the fields' reader meets the damage too. */
export function shownFiles() {
  const recorded = readFileSync(new URL('../formats/recorded/0.3.0/shown', import.meta.url));
  const signed = (body) => Buffer.concat([body, createHash('sha256').update(body).digest()]);
  return {
    samples: [recorded],
    check(input, { intact, random }) {
      const isSigned = !intact && random.chance(0.5);
      const stored = isSigned ? signed(input.subarray(0, -32)) : input;
      const { value } = valueOrError(ProtocolError, () => decodeShown('the root', stored));
      if (!isSigned) assert.equal(value !== undefined, input.equals(recorded));
      return value ? 'taken' : 'ignored';
    },
  };
}

export function knownServer({ dir }) {
  const recorded = new URL('../formats/recorded/servers/', import.meta.url);
  const [name] = readdirSync(recorded);
  const path = join(dir, 'servers', name);
  mkdirSync(join(dir, 'servers'));
  return {
    samples: [readFileSync(new URL(name, recorded))],
    check(input) {
      writeFileSync(path, input);
      const warnings = [];
      const { recalled } = openMemory(dir, '127.0.0.1:15555', { warn: (text) => warnings.push(text) });
      if (recalled) return 'taken';
      assert.deepEqual([warnings.length, readFileSync(`${path}.damaged`)], [1, input]);
      return 'damaged';
    },
  };
}

/** Runs `use` as a job of the server's disk thread, on one file. */
function asJob(dir, input, use) {
  const path = join(dir, ID);
  rmSync(`${path}.damaged`, { force: true });
  if (input) overwrite(path, input);
  const [fds, warnings] = [[], []];
  const own = (fd) => fds[fds.push(fd) - 1];
  const directory = openSync(dir, 'r');
  const endJob = () => fds.splice(0).forEach((fd) => closeSync(fd));
  const warn = (text) => warnings.push(text);
  try {
    return use({ own, warn, endJob, volume: OWN_DISK, stateDirectory: () => directory });
  } finally {
    endJob();
    closeSync(directory);
    assert.equal(existsSync(`${path}.damaged`), warnings.length > 0, 'a report and a copy go together');
  }
}

/** Only the part in use is spoiled, since damage to the rest would test nothing. */
function storedOnServer(dir, slots, write, read) {
  asJob(dir, undefined, write);
  const whole = readFileSync(join(dir, ID));
  const sample = whole.subarray(0, 64 * (1 + slots));
  const fileOf = (input) =>
    input.length < sample.length ? input : Buffer.concat([input, whole.subarray(input.length)]);
  const readBack = (input) => asJob(dir, fileOf(input), read);
  return { samples: [sample], readBack, check: readBack };
}

const noteOf = (number) => ({ number, status: 'done', error: 0, file: DONE.left, begunAtMs: 0, haltedAt: 0 });

export function journalLedger({ dir }) {
  const notes = [1, 2, 3].map(noteOf);
  return storedOnServer(
    dir,
    4,
    (scope) => {
      const taken = takeJournalLedger(scope, RAW_ID);
      for (const note of notes) taken.write(note);
    },
    (scope) => {
      const { value: taken } = valueOrError(FsError, () => takeJournalLedger(scope, RAW_ID));
      const found = notes.map(({ number }) => taken?.read(number));
      if (found.includes(undefined)) return 'in doubt';
      return isDeepStrictEqual(found, notes) ? 'whole' : 'wrong';
    },
  );
}

export function mountLedger({ dir }) {
  const claim = { ledger: RAW_ID, epoch: 1 };
  const note = { ...noteOf(5 * 1024), begunAtMs: 9 };
  return storedOnServer(
    dir,
    1,
    (scope) => {
      makeClaim(scope, { ...claim, isNew: true });
      holdClaim(scope, claim).write(note);
    },
    (scope) => {
      const { value: held } = valueOrError(JobAborted, () => holdClaim(scope, claim));
      if (!held) {
        scope.endJob();
        valueOrError(FsError, () => makeClaim(scope, { ...claim, epoch: 2, isNew: false }));
      }
      const found = held?.read(note.number);
      return !found ? 'in doubt' : isDeepStrictEqual(found, note) ? 'whole' : 'wrong';
    },
  );
}
