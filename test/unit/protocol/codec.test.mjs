import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import * as codecs from '../../../dist/protocol/codec.js';
import { ProtocolError } from '../../../dist/protocol/errors.js';
import { ALL_FEATURES } from '../../../dist/protocol/features.js';
import { decodeBody } from '../../../dist/protocol/frame.js';
import { kinds, toBytes, toFrames } from './frames.mjs';

const settings = { seed: 1, numRuns: 100 };
const anyFrame = fc
  .constantFrom(...kinds.values())
  .chain((kind) => fc.record({ kind: fc.constant(kind), id: fc.maxSafeNat(), value: kind.arbitrary }));

test('every message survives a round trip', () => {
  for (const kind of kinds.values()) {
    const survives = fc.property(fc.maxSafeNat(), kind.arbitrary, (id, value) => {
      const [frame, ...others] = toFrames([toBytes(kind, id, value)]);
      assert.deepEqual([frame.type, frame.id, others], [kind.type, id, []]);
      assert.deepEqual(decodeBody(kind.codec, frame, ALL_FEATURES), value);
    });
    fc.assert(survives, settings);
  }
});

test('a number that does not fit its field is refused, not cut short', () => {
  const tooLarge = { u8: 2 ** 8, u16: 2 ** 16, u32: 2 ** 32, u64: 2n ** 64n, count: 2 ** 64 };
  for (const [name, value] of Object.entries(tooLarge))
    for (const wrong of [value, -value])
      assert.throws(() => codecs[name].write(new codecs.Writer(), wrong), RangeError);
  assert.throws(
    () => codecs.time.write(new codecs.Writer(), { seconds: 2n ** 63n, nanoseconds: 0 }),
    RangeError,
  );
});

test('a stream gives the same frames however it is cut', () => {
  const cutSizes = fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1 });
  const same = fc.property(fc.array(anyFrame, { minLength: 1 }), cutSizes, (frames, sizes) => {
    const whole = frames.map(({ kind, id, value }) => toBytes(kind, id, value));
    const stream = Buffer.concat(whole);
    const chunks = [];
    for (let at = 0; at < stream.length; at += chunks.at(-1).length) {
      chunks.push(stream.subarray(at, at + sizes[chunks.length % sizes.length]));
    }
    assert.deepEqual(toFrames(chunks), toFrames(whole));
  });
  fc.assert(same, settings);
});

test('a body that ends early is a protocol error', () => {
  const refused = fc.property(anyFrame, fc.nat(), ({ kind, id, value }, cut) => {
    // An older end leaves these out.
    const appended = {
      ahead: undefined,
      isForCopy: undefined,
      isReader: undefined,
      unmaskedMode: undefined,
      ...('readLength' in value && { unless: undefined }),
      ...('minVersion' in value && { release: undefined }),
    };
    const [frame] = toFrames([toBytes(kind, id, { ...value, ...appended })]);
    const fieldBytes = frame.body.length - ((value.data ?? value.value)?.length ?? 0);
    fc.pre(fieldBytes > 0);
    const body = frame.body.subarray(0, cut % fieldBytes);
    assert.throws(() => decodeBody(kind.codec, { ...frame, body }, ALL_FEATURES), ProtocolError);
  });
  fc.assert(refused, { ...settings, numRuns: 1000 });
});

test('fields that a later version appends are ignored', () => {
  const ignored = fc.property(anyFrame, fc.uint8Array({ minLength: 1 }), ({ kind, id, value }, added) => {
    fc.pre(!('data' in value || 'value' in value));
    const [frame] = toFrames([toBytes(kind, id, value)]);
    assert.deepEqual(
      decodeBody(kind.codec, { ...frame, body: Buffer.concat([frame.body, added]) }, ALL_FEATURES),
      value,
    );
  });
  fc.assert(ignored, settings);
});
