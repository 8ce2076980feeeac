// Every kind of frame, by name, and the way to and from its bytes.
import { ALL_FEATURES } from '../../../dist/protocol/features.js';
import { FrameDecoder, encodeFrame } from '../../../dist/protocol/frame.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { CONTROL, NOTICES } from '../../../dist/protocol/messages.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { messages, operations } from './arbitraries.mjs';

export const kinds = new Map([
  ...Object.entries(OPERATIONS).flatMap(([name, operation]) =>
    ['request', 'reply'].map((side) => [
      `${name} ${side}`,
      { type: operation.code, codec: operation[side], arbitrary: operations[name][side] },
    ]),
  ),
  ...Object.entries({ ...NOTICES, ...CONTROL }).map(([name, { type, body }]) => [
    name,
    { type, codec: body, arbitrary: messages[name] },
  ]),
]);

export function toBytes({ type, codec }, id, value, features = ALL_FEATURES) {
  const { head, tail } = encodeFrame(type, id, codec, value, 0, features);
  return Buffer.concat(tail ? [head, tail] : [head]);
}

export function toFrames(chunks) {
  const frames = [];
  const decoder = new FrameDecoder(LIMITS.frameBytes, (frame) =>
    frames.push({ ...frame, body: Buffer.from(frame.body) }),
  );
  for (const chunk of chunks) decoder.push(chunk);
  return frames;
}
