// Gives loopback sockets Ethernet's proportions. With loopback's 64 KiB segments the kernel queues
// some 10 MB in front of a slow reader: seconds of backlog that no real 50 Mbit/s link has.
import { createRequire } from 'node:module';
import net from 'node:net';

const [AF_INET, SOCK_STREAM, SOCK_CLOEXEC] = [2, 1, 0o2000000];
const [SOL_SOCKET, SO_RCVBUF, IPPROTO_TCP, TCP_MAXSEG] = [1, 8, 6, 2];
const SEGMENT_BYTES = 1460;
const WINDOW_BYTES = 32 * 1024;

let libc;

function loadLibc() {
  const library = createRequire(import.meta.url)('koffi').load('libc.so.6');
  return {
    socket: library.func('int socket(int, int, int)'),
    setsockopt: library.func('int setsockopt(int, int, int, const int *, unsigned int)'),
  };
}

function narrow(fd) {
  for (const [level, option, value] of [
    [SOL_SOCKET, SO_RCVBUF, WINDOW_BYTES],
    [IPPROTO_TCP, TCP_MAXSEG, SEGMENT_BYTES],
  ]) {
    if (libc.setsockopt(fd, level, option, [value], 4) !== 0) throw new Error('setsockopt failed');
  }
}

/** Accepted connections inherit the options. */
export function narrowListener(server) {
  libc ??= loadLibc();
  narrow(server._handle.fd);
}

/** An unconnected socket: the segment size is settled by the first packet. */
export function narrowSocket(options) {
  libc ??= loadLibc();
  const fd = libc.socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  narrow(fd);
  return new net.Socket({ ...options, fd, manualStart: true });
}
