import assert from 'node:assert/strict';
import { appendFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { Backlog } from '../../../dist/client/changes/write-back/backlog.js';
import { Journals } from '../../../dist/client/journal/journals.js';
import { tempDir } from '../../support/index.mjs';
import { seededRandom } from '../../support/random.mjs';
import { fuzz } from './fuzz.mjs';
import * as targets from './journal-targets.mjs';
import { assertMet } from './outcomes.mjs';

const TARGETS = new URL('journal-targets.mjs', import.meta.url).href;

const targetFor = (t, name) => targets[name]({ dir: tempDir(t), random: seededRandom(name) });

function flipped(sample, at) {
  const copy = Buffer.from(sample);
  copy[at] ^= 1 << (at % 8);
  return copy;
}

describe('random damage', { concurrency: 2 }, () => {
  for (const [name, rounds, ...expected] of [
    ['journalFiles', 1000, 'delivered', 'saved in part'],
    ['recordedJournal', 500, 'damaged'],
    ['refusalNotes', 300, 'damaged', 'taken'],
    ['shownFiles', 300, 'ignored', 'taken'],
    ['knownServer', 100, 'damaged'],
    ['journalLedger', 200, 'in doubt', 'whole'],
    ['mountLedger', 200, 'in doubt', 'whole'],
  ])
    test(name, async (t) => assertMet(await fuzz(t, TARGETS, name, { rounds }), ...expected));
});

test('a flipped bit in a journal is noticed, and costs at most one change', (t) => {
  const { samples, readBack, pending } = targetFor(t, 'journalFiles');
  for (const [index, sample] of samples.entries())
    for (let at = 0; at < sample.length; at += 3) {
      const { isDamaged, saved, missing } = readBack(flipped(sample, at), index);
      assert.ok(isDamaged && missing <= 1, `byte ${at} of file ${index}`);
      assert.equal(saved + missing, pending, `byte ${at} of file ${index}`);
    }
});

test('a journal that is cut short anywhere tells how many changes are missing', (t) => {
  const { samples, readBack, pending } = targetFor(t, 'journalFiles');
  for (const [index, sample] of samples.entries())
    for (let length = 0; length < sample.length; length += 3) {
      const { saved, missing } = readBack(sample.subarray(0, length), index);
      assert.ok(missing > 0, `${length} bytes of file ${index}`);
      assert.equal(saved + Math.min(missing, pending - saved), pending, `${length} bytes of file ${index}`);
    }
});

test('data that looks like records all over does not hold up the search', { timeout: 60_000 }, (t) => {
  const journals = new Journals(tempDir(t));
  journals.start('a'.repeat(16), { server: 'pi', port: 1, root: '', mountPoint: '/m' }).files.close();
  const id = '61'.repeat(16);
  const start = Buffer.from('00001000' + '02' + '0100000000000000', 'hex');
  appendFileSync(journals.pathOf(id, '0'), Buffer.alloc(8 << 20, start));
  assert.equal(
    journals.read(id, (journal) => Backlog.readFrom(journal).journal.isDamaged),
    true,
  );
});

for (const name of ['journalLedger', 'mountLedger'])
  test(`no flipped bit and no cut makes ${name} tell a wrong outcome`, (t) => {
    const { samples, readBack } = targetFor(t, name);
    const [sample] = samples;
    assert.equal(readBack(sample), 'whole');
    for (let at = 0; at < sample.length; at++)
      assert.notEqual(readBack(flipped(sample, at)), 'wrong', `byte ${at}`);
    // A file that has lost its header too is like none at all.
    for (let length = 64; length < sample.length; length += 7)
      assert.notEqual(readBack(sample.subarray(0, length)), 'wrong', `${length} bytes`);
  });
