import { fstatSync } from 'node:fs';
import type { LogLevel } from './log';

export const SYSLOG_PRIORITY: Record<LogLevel, number> = { error: 3, warn: 4, info: 6, debug: 7 };

/** JOURNAL_STREAM alone proves nothing: children with another standard error inherit it. */
export function stderrIsJournal(): boolean {
  if (process.env.JOURNAL_STREAM === undefined) return false;
  const { dev, ino } = fstatSync(2, { bigint: true });
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}

/** The journal takes the prefix as the priority, and adds the time and the name itself. */
export function journalLine(level: LogLevel, text: string): string {
  return `<${SYSLOG_PRIORITY[level]}>${text}`;
}
