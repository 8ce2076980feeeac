// This folder owns the commands: what they accept, print and exit with. Each program in bin/ runs through
// this file.
//
// The trade-off: a failure that the user can mend is one line with its cure. Only a fault in NetFS shows a stack.
import { ConfigError } from '../config/config-error';
import { Failure } from '../platform/failure';
import { journalLine, stderrIsJournal } from '../platform/journal';
import { printable } from '../platform/printable';
import { tellSystemdOfFailure } from '../platform/systemd';

export const EXIT = { success: 0, runtime: 1, usage: 2 } as const;
export type ExitStatus = (typeof EXIT)[keyof typeof EXIT];

/** Whether the user can mend it. Anything else is a fault in NetFS. */
export function isMendable(error: unknown): error is Failure | ConfigError {
  return error instanceof Failure || error instanceof ConfigError;
}

export function explain(error: unknown): string {
  if (isMendable(error)) return error.message;
  return `internal error, please report it: ${error instanceof Error ? error.stack : String(error)}`;
}

export function exitStatusOf(error: unknown): ExitStatus {
  if (error instanceof Failure) return EXIT[error.kind];
  return error instanceof ConfigError ? EXIT.usage : EXIT.runtime;
}

export function print(...lines: string[]): void {
  process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function printError(command: string, message: string): void {
  const text = printable(message);
  process.stderr.write(`${stderrIsJournal() ? journalLine('error', text) : `${command}: ${text}`}\n`);
}

let reportFatal: ((message: string) => void) | undefined;

/** For a process whose standard error nobody reads any more. */
export function sendFatalErrorsTo(report: (message: string) => void): void {
  reportFatal = report;
}

/** Waits for standard output to drain, since exiting would cut it off. */
function exitOnceWritten(status: number): void {
  if (process.stdout.writableLength === 0) process.exit(status);
  process.stdout.write('', () => process.exit(status));
}

/** Runs a command to its end, turns a failure into one line, and exits. */
export function runCommand(command: string, main: () => number | Promise<number>): void {
  const fail = (error: unknown) => {
    if (reportFatal) reportFatal(explain(error));
    else printError(command, explain(error));
    tellSystemdOfFailure(explain(error));
    process.exit(exitStatusOf(error));
  };
  // A reader that has gone away, such as `head` or a closed terminal, is no reason to stop.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  process.on('uncaughtException', fail);
  Promise.resolve().then(main).then(exitOnceWritten, fail);
}
