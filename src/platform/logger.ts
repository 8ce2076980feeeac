import { Writable } from 'node:stream';
import winston from 'winston';
import { journalLine, stderrIsJournal, SYSLOG_PRIORITY } from './journal';
import type { Log, LogLevel } from './log';
import { stderrSink, syslogSink } from './log-sinks';
import { printable } from './printable';

export interface Logger extends Log {
  setLevel(level: LogLevel): void;
  /** Calls back at each message above `debug`, even one that the level leaves out. */
  onNews(listener: () => void): void;
  /** For a process that has left its terminal. */
  switchToSyslog(name: string): void;
}

const COLOURS: Record<LogLevel, number> = { error: 31, warn: 33, info: 32, debug: 90 };

function lineFormat(): (level: LogLevel, text: string) => string {
  if (stderrIsJournal()) return journalLine;
  if (!process.stderr.isTTY) return (level, text) => `${new Date().toISOString()} ${level.padEnd(5)} ${text}`;
  const coloured = process.stderr.hasColors();
  return (level, text) => {
    const label = coloured ? `\x1b[${COLOURS[level]}m${level.padEnd(5)}\x1b[0m` : level.padEnd(5);
    return `${new Date().toTimeString().slice(0, 8)} ${label} ${text}`;
  };
}

/** Logs to standard error, in the form that suits the journal, a terminal or a file. */
export function createLogger(initialLevel: LogLevel): Logger {
  const line = lineFormat();
  const toStderr = stderrSink();
  let sink = (level: LogLevel, message: string): void => toStderr(level, line(level, message));
  const stream = new Writable({
    objectMode: true,
    write({ level, message }: { level: LogLevel; message: string }, _encoding, done) {
      sink(level, message);
      done();
    },
  });
  const logger = winston.createLogger({
    levels: SYSLOG_PRIORITY,
    level: initialLevel,
    format: winston.format((entry) => ({ ...entry, message: printable(entry.message as string) }))(),
    transports: new winston.transports.Stream({ stream }),
  });
  let onNews: (() => void) | undefined;
  const logAt = (level: LogLevel) => (message: string) => {
    if (level !== 'debug') onNews?.();
    if (logger.isLevelEnabled(level)) logger.log({ level, message });
  };
  return {
    error: logAt('error'),
    warn: logAt('warn'),
    info: logAt('info'),
    debug: logAt('debug'),
    setLevel(level) {
      logger.level = level;
    },
    onNews(listener) {
      onNews = listener;
    },
    switchToSyslog(name) {
      sink = syslogSink(name);
    },
  };
}
