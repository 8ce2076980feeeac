import assert from 'node:assert/strict';
import { test } from 'node:test';
import { findZstd } from '../../../dist/platform/zstd.js';
import { ProtocolError } from '../../../dist/protocol/errors.js';
import { Feature } from '../../../dist/protocol/features.js';
import { COMPRESSED, encodeFrame } from '../../../dist/protocol/frame.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { CompressionEffort } from '../../../dist/transport/compression-effort.js';
import { Compression } from '../../../dist/transport/compression.js';
import { toFrames } from '../../unit/protocol/frames.mjs';
import { seededRandom } from '../../support/index.mjs';
import { someText } from './rig.mjs';

const FRAME_BYTES = 128 * 1024;

/** On a thread with time to spare. */
const compression = (idleMs = 0) =>
  Compression.ifAmong(Feature.compression, { now: () => 0, idleMs: () => (idleMs += 1000) });
const readReply = (data) => encodeFrame(OPERATIONS.read.code, 9, OPERATIONS.read.reply, { data });
const packed = (data) => toFrames([compression().pack(readReply(data)).head])[0];

test('a frame comes back as it was, and its size does not depend on earlier frames', () => {
  for (const data of [someText().subarray(0, 900_000), Buffer.alloc(900_000), Buffer.alloc(600)]) {
    const sender = compression();
    const [first, second] = [sender.pack(readReply(data)), sender.pack(readReply(data))];
    assert.deepEqual(first.head, second.head);
    const [frame] = toFrames([first.head]);
    assert.equal(frame.type, OPERATIONS.read.code | COMPRESSED);
    assert.deepEqual(compression().unpack(frame), {
      type: OPERATIONS.read.code,
      status: 0,
      id: 9,
      body: data,
    });
  }
});

test('a recorded compressed frame can be read', () => {
  const bytes = Buffer.from(
    '2d000000078000000900000000000000580200001500000028b52ffd6058015d00002074657874010051ae1c11',
    'hex',
  );
  assert.deepEqual(compression().unpack(toFrames([bytes])[0]).body, Buffer.alloc(600, 'text'));
});

test('a frame that claims too much, or holds more or less than it claims, is refused', () => {
  const refuses = (data, change) => {
    const frame = packed(data);
    assert.throws(
      () => compression().unpack({ ...frame, body: change(frame.body) ?? frame.body }),
      ProtocolError,
    );
  };
  const claim = (length) => (body) => void body.writeUInt32LE(length, 0);
  const text = someText().subarray(0, 100_000);
  for (const length of [0, 99_999, 100_001, LIMITS.frameBytes, 2 ** 32 - 1]) refuses(text, claim(length));
  for (const length of [0, 7, 8, 100]) refuses(text, (body) => body.subarray(0, length));
  // Without its padding, a packet of such frames would stand for gigabytes.
  refuses(Buffer.alloc(LIMITS.dataBytes), (body) => body.subarray(0, 8 + body.readUInt32LE(4)));
});

test('a damaged frame is refused or has the length that it claims', () => {
  const random = seededRandom(1);
  const text = someText().subarray(0, 20_000);
  let refused = 0;
  for (let round = 0; round < 500; round++) {
    const frame = packed(text);
    frame.body[random.int(8, frame.body.length - 1)] ^= 1 << random.int(0, 7);
    try {
      assert.equal(compression().unpack(frame).body.length, text.length);
    } catch (error) {
      assert.ok(error instanceof ProtocolError, error);
      refused++;
    }
  }
  assert.ok(refused > 0);
});

/** Sends 400 MB in made-up time, at these megabytes a second. Returns the rate, and the share compressed. */
function transfer({ link, processor, ratio, otherWork = Infinity }) {
  let now = 0;
  let busyMs = 0;
  let compressed = 0;
  const frames = 3200;
  const effort = new CompressionEffort({ now: () => now, idleMs: () => now - busyMs });
  const msAt = (rate) => FRAME_BYTES / rate / 1000;
  for (let frame = 0; frame < frames; frame++) {
    const level = effort.levelFor(FRAME_BYTES);
    const workMs = level ? msAt(processor) * Math.sqrt(level) : 0;
    effort.onWork(workMs);
    if (level) compressed++;
    busyMs += workMs + msAt(otherWork);
    now += Math.max(workMs + msAt(otherWork), msAt(link) / (level ? ratio : 1));
  }
  return { rate: (frames * FRAME_BYTES) / now / 1000, share: compressed / frames };
}

test('compression stays on where it is faster, and goes off where it is not', () => {
  assert.equal(transfer({ link: 6, processor: 400, ratio: 4 }).share, 1);
  assert.ok(transfer({ link: 6, processor: 30, ratio: 4 }).rate > 0.95 * 24);
  assert.ok(transfer({ link: 110, processor: 60, ratio: 4 }).rate > 0.95 * 110);
});

test('it goes off too where other work sets the pace, however little it adds', () => {
  assert.ok(transfer({ link: 110, processor: 400, ratio: 4, otherWork: 10 }).share < 0.02);
  assert.ok(transfer({ link: 3, processor: 400, ratio: 4, otherWork: 10 }).rate > 0.9 * 10);
});

test('in a run of data that does not shrink only samples are tried, and text ends the run at once', (t) => {
  const { mock } = t.mock.method(findZstd(), 'compress');
  const sender = compression();
  const noise = readReply(seededRandom(1).bytes(FRAME_BYTES));
  for (let frames = 0; frames < 100; frames++) assert.equal(sender.pack(noise), noise);
  const tried = mock.calls.reduce((sum, call) => sum + call.arguments[0].length, 0);
  assert.ok(tried < 5 * FRAME_BYTES, `${tried} bytes`);
  assert.ok(sender.pack(readReply(someText().subarray(0, FRAME_BYTES))).length < FRAME_BYTES / 2);
});
