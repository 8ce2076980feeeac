// Node allocates a buffer for every 16 KiB that a socket receives, and leaves them to the garbage collector. At the
// speed of a large transfer, that costs more than the encryption. So each is freed as soon as it has been read.
import { Socket } from 'node:net';
import { MessageChannel } from 'node:worker_threads';

const WORTH_FREEING_BYTES = 8 * 1024;

/** Memory that is transferred to a closed port is freed at once. */
const { port1: nowhere } = new MessageChannel();
nowhere.close();

/** A chunk is valid only during the call. */
export function receive(socket: Socket, onChunk: (chunk: Buffer) => void): void {
  socket.on('data', (chunk: Buffer<ArrayBuffer>) => {
    onChunk(chunk);
    const isOwn = socket instanceof Socket && chunk.length === chunk.buffer.byteLength;
    if (isOwn && chunk.length >= WORTH_FREEING_BYTES) nowhere.postMessage(undefined, [chunk.buffer]);
  });
  socket.resume();
}
