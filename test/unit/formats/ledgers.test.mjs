// Pins netfs-ledger-1 and netfs-known-1. Users have such files, so never record them anew.
// The ledger is recorded twice, cut short after its first slot: after a mkdir, and just before an append.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { openMemory } from '../../../dist/client/known-server.js';
import { numberOfTicket } from '../../../dist/protocol/claims.js';
import { introductionOf } from '../../../dist/server/introduction.js';
import { holdClaim } from '../../../dist/server/ledger/claims.js';
import { copyOfRecording, diskScopeOn } from './recording.mjs';

const ledger = Buffer.from('f2ef64bf2df3e06086231957de9c721d', 'hex').toString('latin1');

function recordedNote(t, name) {
  const scope = diskScopeOn(t, join(copyOfRecording(t, import.meta.url), name));
  return holdClaim(scope, { ledger, epoch: 1 }).read(0);
}

test('a recorded ledger says what a change has made', (t) => {
  assert.deepEqual(recordedNote(t, 'ended'), {
    number: numberOfTicket({ slot: 0, number: 1 }),
    status: 'done',
    error: 0,
    begunAtMs: 0x1a29940dacb,
    haltedAt: 0,
    file: {
      ino: 0x2100a4n,
      generation: 0xd4e12833,
      size: 0,
      mtime: { seconds: 0x6b2947e2n, nanoseconds: 0xc8168b2 },
    },
  });
});

test('a recorded ledger says where an append was to start', (t) => {
  const { number, status, file } = recordedNote(t, 'begun');
  assert.deepEqual([number, status, file.size], [numberOfTicket({ slot: 0, number: 2 }), 'begun', 6]);
});

test('a recorded server is recalled', async (t) => {
  const { recalled } = await openMemory(copyOfRecording(t, import.meta.url), '127.0.0.1:15555', {
    warn: assert.fail,
  });
  assert.deepEqual(recalled, {
    format: 'netfs-known-1',
    files: '896c5ec03e7a56d92c99c8d04f76b977',
    place: 'dfc2481e8a05d7ead44f7f91f9f5f9e4',
    addresses: ['127.0.0.1:15555'],
  });
});

test('a cluster gives its files the id that journals and its other servers have', () => {
  const options = { root: '/a', port: 1, cluster: 'team', key: Buffer.alloc(32, 7) };
  assert.equal(introductionOf(options, { marks: { ino: '42' } }).files, '6fe285d04d188dd46f5148f10cdd2745');
});
