// Node gives a TLS socket a new buffer for every 16 KiB that it receives, and passes each through the stream's
// machinery. In a large transfer that costs more than the encryption, so this file takes two short cuts.
import { Socket } from 'node:net';
import { MessageChannel } from 'node:worker_threads';

const WORTH_FREEING_BYTES = 8 * 1024;
const FREED_TOGETHER = 8;

/** Memory that is transferred to a closed port is freed at once, without the garbage collector. */
const { port1: nowhere } = new MessageChannel();
nowhere.close();
const spent: ArrayBuffer[] = [];

function free({ length, buffer }: Buffer<ArrayBuffer>): void {
  const isWorthIt = length === buffer.byteLength && length >= WORTH_FREEING_BYTES;
  if (isWorthIt && spent.push(buffer) === FREED_TOGETHER) nowhere.postMessage(undefined, spent.splice(0));
}

/** A chunk is valid only during the call. */
export function receive(socket: Socket, onChunk: (chunk: Buffer) => void): void {
  socket.on('data', onChunk).resume();
  if (!(socket instanceof Socket)) return;
  const push = socket.push.bind(socket);
  // A chunk that the stream would emit at once goes straight to the receiver.
  socket.push = (chunk: Buffer<ArrayBuffer> | null): boolean => {
    if (!chunk || !socket.readableFlowing || socket.readableLength > 0) return push(chunk);
    onChunk(chunk);
    free(chunk);
    return true;
  };
}
