import { FrameDecoder } from '../../dist/protocol/frame.js';
import { GREETING_BYTES } from '../../dist/protocol/greeting.js';

/** A relay's `tap` that passes on each frame which the client sends over one plain connection. */
export function requestTap(onFrame) {
  const decoder = new FrameDecoder(Infinity, onFrame);
  let greetingLeft = GREETING_BYTES;
  return (direction, chunk) => {
    if (direction !== 'up') return;
    decoder.push(chunk.subarray(greetingLeft));
    greetingLeft = Math.max(0, greetingLeft - chunk.length);
  };
}
