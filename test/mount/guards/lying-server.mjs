// A mock server that gets its answers from a real one and spoils them on request, so that a mount
// works until a test makes it lie.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { FrameDecoder, decodeBody, encodeFrame } from '../../../dist/protocol/frame.js';
import { rest } from '../../../dist/protocol/codec.js';
import { ALL_FEATURES } from '../../../dist/protocol/features.js';
import { GREETING_BYTES } from '../../../dist/protocol/greeting.js';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { defer } from '../../support/index.mjs';
import { frameBytes } from '../../support/raw-client.mjs';

export const bytesOf = ({ type, id, body, status }) => frameBytes(encodeFrame(type, id, rest, body, status));

/** A lie that lets `edit` alter the decoded replies to the named operations. */
export const editing = (names, edit) => (frame) => {
  const operation = names.map((name) => OPERATIONS[name]).find(({ code }) => code === frame.type);
  if (!operation || frame.status !== 0) return undefined;
  const reply = decodeBody(operation.reply, frame, ALL_FEATURES);
  edit(reply);
  return frameBytes(encodeFrame(frame.type, frame.id, operation.reply, reply, 0, ALL_FEATURES));
};

export async function listenOnLoopback(scope, onConnection) {
  const server = createServer({ noDelay: true }, (socket) => {
    defer(scope, () => socket.destroy());
    onConnection(socket.on('error', () => {}));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(scope, () => server.close());
  return server.address().port;
}

/** Set `lie` to a function from a frame to the bytes sent in its place, or undefined. `lies` counts them. */
export async function startLyingServer(scope, honestServer) {
  const liar = { lie: undefined, lies: 0 };
  liar.port = await listenOnLoopback(scope, (client) => {
    const honest = connect({ host: '127.0.0.1', port: honestServer.port, noDelay: true });
    honest.on('error', () => {}).on('close', () => client.destroy());
    client.on('close', () => honest.destroy()).pipe(honest);
    const decoder = new FrameDecoder(Infinity, (frame) => {
      const lie = liar.lie?.(frame);
      if (lie) liar.lies++;
      client.write(lie ?? bytesOf(frame));
    });
    let greetingLeft = GREETING_BYTES;
    honest.on('data', (chunk) => {
      const greeting = chunk.subarray(0, greetingLeft);
      greetingLeft -= greeting.length;
      client.write(greeting);
      decoder.push(chunk.subarray(greeting.length));
    });
  });
  return liar;
}
