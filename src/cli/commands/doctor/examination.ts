import { explain, print } from '../../run';

/** Prints one line for each check, and counts the problems. */
export class Examination {
  problems = 0;
  /** While false, what would fail is only noted. */
  isInUse = true;

  /** `check` says what it found, or throws a Failure with the cause and the cure. */
  async passes(topic: string, check: () => string | Promise<string>): Promise<boolean> {
    try {
      this.line('ok', topic, await check());
      return true;
    } catch (error) {
      this.fail(topic, explain(error));
      return false;
    }
  }

  fail(topic: string, causeAndCure: string): void {
    if (!this.isInUse) return this.note(topic, causeAndCure);
    this.problems++;
    this.line('FAIL', topic, causeAndCure);
  }

  /** For what is worth knowing, but stops nothing. */
  note(topic: string, text: string): void {
    this.line('note', topic, text);
  }

  private line(verdict: string, topic: string, text: string): void {
    print(`  ${verdict.padEnd(5)} ${topic.padEnd(12)} ${text}`);
  }
}
