// Where log lines go. A terminal, a file or the syslog daemon can stop taking them, perhaps because
// it waits for this process, so they are written in the background and dropped if too many pile up.
import { fstatSync, write, writeSync } from 'node:fs';
import koffi from 'koffi';
import { SYSLOG_PRIORITY } from './journal';
import type { LogLevel } from './log';

const MAX_QUEUED_LINES = 10_000;
const STDERR = 2;

export type Sink = (level: LogLevel, line: string) => void;

interface Destination {
  writeInBackground(level: LogLevel, line: string, done: () => void): void;
  writeNow: Sink;
}

function queued(destination: Destination): Sink {
  const queue: [LogLevel, string][] = [];
  let writing = false;
  const writeNext = (): void => {
    const next = queue.shift();
    writing = next !== undefined;
    if (next) destination.writeInBackground(...next, writeNext);
  };
  process.on('exit', () => queue.splice(0).forEach((entry) => destination.writeNow(...entry)));
  return (level, line) => {
    if (queue.length < MAX_QUEUED_LINES) queue.push([level, line]);
    if (!writing) writeNext();
  };
}

export function stderrSink(): Sink {
  const stats = fstatSync(STDERR);
  // Node never blocks on these.
  if (stats.isFIFO() || stats.isSocket()) return (_level, line) => process.stderr.write(`${line}\n`);
  return queued({
    writeInBackground: (_level, line, done) => write(STDERR, `${line}\n`, done),
    writeNow(_level, line) {
      try {
        writeSync(STDERR, `${line}\n`);
      } catch {
        // The terminal has gone.
      }
    },
  });
}

export function syslogSink(name: string): Sink {
  // Node cannot write to /dev/log, which is a datagram socket.
  const libc = koffi.load(null);
  // openlog keeps the pointer, so the name has to outlive the call.
  const lastingName: unknown = libc.func('void *strdup(const char *)')(name);
  const [LOG_PID, LOG_DAEMON] = [1, 3 << 3];
  libc.func('void openlog(void *, int, int)')(lastingName, LOG_PID, LOG_DAEMON);
  // Declared with fixed arguments, since koffi makes no variadic call in the background.
  const syslog = libc.func('void syslog(int, const char *, const char *)');
  return queued({
    writeInBackground(level, line, done) {
      syslog.async(SYSLOG_PRIORITY[level], '%s', line, done);
    },
    writeNow(level, line) {
      syslog(SYSLOG_PRIORITY[level], '%s', line);
    },
  });
}
