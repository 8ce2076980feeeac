// Each process answers status requests on an abstract Unix socket. That needs no directory, works
// in the sandbox and vanishes with the process. Anyone local can read it, so it takes no commands.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import type { Log } from './log';

export interface StatusSocket {
  pid: number;
  name: string;
}

/** Node 20 pads a shorter name with NULs and later versions do not, so fill the whole field. */
const NAME_LENGTH = 107;
const TIMEOUT_MS = 3000;
const MOST_READERS = 16;
const LARGEST_ANSWER = 4 * 1024 * 1024;

/** Sends each reader one JSON value. */
export function serveStatus(status: () => unknown, log: Log): void {
  const server = createServer((socket) => {
    const deadline = setTimeout(() => socket.destroy(), TIMEOUT_MS);
    socket.on('error', () => socket.destroy()).on('close', () => clearTimeout(deadline));
    Promise.resolve()
      .then(status)
      .then(
        (value) => socket.end(JSON.stringify(value), () => socket.destroy()),
        () => socket.destroy(),
      );
  });
  server.maxConnections = MOST_READERS;
  server.on('error', (error) => log.warn(`netfs status will not see this process: ${error.message}`));
  // The random part keeps others from taking the name first.
  const name = `netfs-status-${process.pid}-${randomBytes(8).toString('hex')}`;
  server.listen(`\0${name.padEnd(NAME_LENGTH, '.')}`).unref();
}

/** The status sockets of this network namespace. */
export function findStatusSockets(): StatusSocket[] {
  const matches = readFileSync('/proc/net/unix', 'latin1').matchAll(/ @(netfs-status-(\d+)-[\da-f]+\.+)$/gm);
  const pids = new Map([...matches].map(([, name = '', pid]) => [name, Number(pid)]));
  return [...pids].map(([name, pid]) => ({ name, pid })).sort((a, b) => a.pid - b.pid);
}

/** Undefined if the process gives no whole answer in time. The caller has to check the value. */
export async function readStatus({ name }: StatusSocket): Promise<unknown> {
  const socket = connect(`\0${name}`).setEncoding('utf8');
  const deadline = setTimeout(() => socket.destroy(), TIMEOUT_MS);
  try {
    let text = '';
    for await (const chunk of socket) {
      text += chunk as string;
      if (text.length > LARGEST_ANSWER) return undefined;
    }
    return JSON.parse(text) as unknown;
  } catch {
    return undefined;
  } finally {
    clearTimeout(deadline);
  }
}
