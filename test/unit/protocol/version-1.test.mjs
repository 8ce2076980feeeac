// Pins protocol version 1. Released clients and servers depend on these bytes: never record them anew.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { withTicket } from '../../../dist/protocol/claims.js';
import { ERROR_CODES, statusOf } from '../../../dist/protocol/errors.js';
import { Feature } from '../../../dist/protocol/features.js';
import { COMPRESSED, RequestFlag, decodeBody, encodeFrame } from '../../../dist/protocol/frame.js';
import { VERDICTS, decodeGreeting, encodeGreeting } from '../../../dist/protocol/greeting.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import * as structs from '../../../dist/protocol/structs.js';
import { kinds, toBytes, toFrames } from './frames.mjs';

const revive = (_key, value) => {
  if (value?.bigint) return BigInt(value.bigint);
  return value?.hex === undefined ? value : Buffer.from(value.hex, 'hex');
};
/** Absent fields are null in a recording, or missing if they are newer than it. */
const withoutAbsent = (value) => {
  if (Array.isArray(value)) return value.map(withoutAbsent);
  if (value.constructor !== Object) return value;
  const present = Object.entries(value).filter(([, field]) => field !== null && field !== undefined);
  return Object.fromEntries(present.map(([key, field]) => [key, withoutAbsent(field)]));
};
const recorded = readFileSync(new URL('version-1.jsonl', import.meta.url), 'utf8')
  .trimEnd()
  .split('\n')
  .map((line) => withoutAbsent(JSON.parse(line, revive)));

test('each kind of frame has a recording', () => {
  assert.deepEqual(new Set(recorded.map(({ kind }) => kind)), new Set(kinds.keys()));
});

test('recorded frames decode to their values, and the values encode to the same bytes', () => {
  for (const { kind: name, id, value, frame, features = 0 } of recorded) {
    const kind = kinds.get(name);
    assert.deepEqual(withoutAbsent(decodeBody(kind.codec, toFrames([frame])[0], features)), value, name);
    assert.deepEqual(toBytes(kind, id, value, features), frame, name);
  }
});

test("the example in the protocol's document is what is sent", () => {
  const request = { dir: { handle: 0, path: 'src', ino: 0n, generation: 0 }, name: 'a.c', hold: false };
  const expected =
    '2b000000 0100 0000 0700000000000000  00000000 0300 737263 0000000000000000 00000000  0300 612e63  00';
  assert.equal(
    toBytes(kinds.get('lookup request'), 7, request).toString('hex'),
    expected.replaceAll(' ', ''),
  );
});

test('a ticket goes between the header and the body', () => {
  const { code, request } = OPERATIONS.close;
  const frame = encodeFrame(code, 7, request, { handle: 5 }, RequestFlag.independent);
  const expected = '1f000000 0900 0300 0700000000000000  0200 0900000000000000 01  05000000';
  const { head } = withTicket(frame, { slot: 2, number: 9, isRepeat: true });
  assert.equal(head.toString('hex'), expected.replaceAll(' ', ''));
});

test('the greeting', () => {
  const greeting = { encrypted: true, verdict: 'no-key', route: 0x0102 };
  const bytes = Buffer.from('4e657446530d0a0001020201', 'hex');
  assert.deepEqual(encodeGreeting(greeting), bytes);
  assert.deepEqual(decodeGreeting(bytes), { ...greeting, introduces: false });
  assert.equal(encodeGreeting({ ...greeting, introduces: true }).toString('hex'), '4e657446530d0a0003020201');
  assert.deepEqual(VERDICTS.slice(0, 6), [
    'accepted',
    'key-required',
    'no-key',
    'address',
    'busy',
    'no-export',
  ]);
});

test('error numbers', () => {
  const version1 =
    `EIO EPERM ENOENT EACCES EEXIST ENOTDIR EISDIR EINVAL EBADF EROFS ENOSPC EDQUOT EFBIG ENOTEMPTY
    EXDEV ELOOP ENAMETOOLONG EMLINK EBUSY ETXTBSY ESTALE EAGAIN ENOLCK EDEADLK EINTR ENODATA ERANGE E2BIG ENXIO
    ENODEV ENOTSUP ENOSYS EMFILE ENFILE ENOMEM EOVERFLOW ESPIPE EILSEQ`.split(/\s+/);
  assert.deepEqual(ERROR_CODES.slice(0, version1.length), version1);
  assert.equal(statusOf('EROFS'), 10);
  assert.equal(statusOf('ECANCELED'), 39);
  assert.equal(statusOf('EHOSTUNREACH'), 40);
});

test('flag values', () => {
  assert.deepEqual(structs.OpenFlag, {
    read: 1,
    write: 2,
    truncate: 4,
    exclusive: 8,
    reopen: 16,
    unnamed: 32,
    noAccessTime: 64,
    append: 128,
  });
  assert.deepEqual(structs.AttrFlag, {
    execute: 1,
    write: 2,
    read: 4,
    hasXattrs: 8,
    timesReliable: 16,
    ignoresCase: 32,
    sameData: 64,
    predictable: 128,
  });
  assert.deepEqual(Feature, {
    birthTimes: 1,
    acls: 2,
    longSleep: 4,
    overtaking: 8,
    openFlags: 16,
    pauseWriting: 32,
    caseFolding: 64,
    digests: 128,
    compression: 256,
    writeBack: 512,
    watchEvents: 1024,
    introductions: 2048,
    claims: 4096,
    cleanUp: 8192,
    batches: 16384,
    fetches: 32768,
    pipelining: 65536,
    pinnedDirectories: 131072,
    deltas: 262144,
  });
  assert.equal(COMPRESSED, 0x8000);
  assert.deepEqual(RequestFlag, { independent: 1, ticketed: 2, followsJournal: 4 });
  assert.deepEqual(structs.WriteFlag, { append: 1 });
  assert.deepEqual(structs.RenameFlag, { noReplace: 1, exchange: 2 });
  assert.deepEqual(structs.XattrFlag, { create: 1, replace: 2 });
  assert.deepEqual(structs.AllocateFlag, { keepSize: 1, punchHole: 2, zeroRange: 16 });
});
