// Reads a socket into one reused buffer. Node offers that as `onread`, but not for sockets that were
// accepted or are wrapped in TLS, where it allocates for every 16 KiB. So this sets what that option
// sets, and falls back to 'data' events on a Node that keeps it elsewhere.
import type { Socket } from 'node:net';

interface Internals extends Record<symbol, unknown> {
  _handle?: { useUserBuffer?(buffer: Buffer): void } | null;
}

const shared = Buffer.allocUnsafeSlow(64 * 1024);

/** A chunk is valid only during the call. */
export function receive(socket: Socket, onChunk: (chunk: Buffer) => void): void {
  socket.on('data', onChunk);
  const internals = socket as unknown as Internals;
  const symbols = Object.getOwnPropertySymbols(socket);
  const [buffer, callback] = ['kBuffer', 'kBufferCb'].map((name) =>
    symbols.find(({ description }) => description === name),
  );
  // Bytes that Node has read already must not be overtaken.
  if (buffer && callback && internals._handle?.useUserBuffer && socket.readableLength === 0) {
    internals[buffer] = shared;
    internals[callback] = (length: number) => onChunk(shared.subarray(0, length));
    internals._handle.useUserBuffer(shared);
  }
  socket.resume();
}
