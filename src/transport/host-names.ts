// Finds a host's addresses. A lookup can take many seconds, cannot be cancelled and holds a thread meanwhile.
// So there is one at a time for each name, and its answer is kept for later attempts to connect.
import { ADDRCONFIG } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { exitWithoutThreads } from '../platform/process';

export class HostNames {
  private readonly underWay = new Map<string, Promise<string[]>>();
  private readonly answers = new Map<string, string[]>();

  /** Best first. Throws the errors of `dns.lookup`. */
  lookUp(name: string): Promise<string[]> {
    const answer = this.underWay.get(name) ?? this.ask(name).finally(() => this.underWay.delete(name));
    this.underWay.set(name, answer);
    return answer;
  }

  lastAnswer(name: string): string[] {
    return this.answers.get(name) ?? [];
  }

  private async ask(name: string): Promise<string[]> {
    // Node's own exit would wait for the lookup's thread.
    process.once('exit', exitWithoutThreads);
    try {
      const found = await lookup(name, { all: true, hints: ADDRCONFIG });
      const preferred = found.filter(({ family }) => family === found[0]?.family);
      const others = found.filter((each) => !preferred.includes(each));
      // The other family comes second, in case this network does not carry the first.
      const addresses = [...preferred.splice(0, 1), ...others.splice(0, 1), ...preferred, ...others];
      this.answers.set(
        name,
        addresses.map(({ address }) => address),
      );
      return this.lastAnswer(name);
    } catch (error) {
      // EAI_AGAIN means that no resolver answered, which says nothing against the last answer.
      if ((error as NodeJS.ErrnoException).code !== 'EAI_AGAIN') this.answers.delete(name);
      throw error;
    } finally {
      process.off('exit', exitWithoutThreads);
    }
  }
}
