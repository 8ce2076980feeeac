// Tells of a long wait. On a terminal it keeps one line up to date. Elsewhere it speaks once, and only of a problem.
import { printable } from '../../platform/printable';
import { printError } from '../run';

const CLEAR_LINE = '\r\x1b[K';

export class ProgressLine {
  private hasWarned = false;

  constructor(private readonly command: string) {}

  show(text: string, problem: string | null): void {
    const line = `${text}${problem ? `; ${problem}` : ''}`;
    if (process.stderr.isTTY)
      process.stderr.write(CLEAR_LINE + printable(line).slice(0, (process.stderr.columns || 80) - 1));
    else if (problem && !this.hasWarned) printError(this.command, `${line}; still waiting`);
    this.hasWarned ||= Boolean(problem);
  }

  clear(): void {
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
  }
}
