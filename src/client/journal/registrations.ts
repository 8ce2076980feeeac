// The directory `clients-1`: an empty file `CLIENT.FILES` for each client whose ledgers, or an older release's
// receipts, a server may keep. A dead client's file is unlocked, and the next client has that server remove them.
import { closeSync, constants, openSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { makeDirectories } from '../../platform/durable';
import type { Registration } from './journal';
import { fileNameFor, hexOf } from './file-names';
import { tryLock } from './lock';

const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDONLY } = constants;

const suffixOf = (files: string): string => `.${fileNameFor(files)}`;

/** Nothing here is synced, and errors are ignored: at worst, two small files are left on the server. */
export class Registrations {
  private readonly path: string;

  constructor(stateDir: string) {
    this.path = join(stateDir, 'clients-1');
  }

  add(client: string, files: string): Registration | undefined {
    try {
      makeDirectories(this.path, 0o700);
    } catch {
      return undefined;
    }
    return this.take(hexOf(client) + suffixOf(files), O_CREAT);
  }

  /** `journalIds` is called last, when the clients are known to be dead and cannot start another journal. */
  findDead(files: string, journalIds: () => string[]): Registration[] {
    try {
      const names = readdirSync(this.path).filter((name) => name.slice(16) === suffixOf(files));
      const dead = names.flatMap((name) => this.take(name, 0) ?? []);
      for (const registration of dead) registration.close();
      const ids = journalIds();
      return dead.filter(({ client }) => !ids.some((id) => id.startsWith(hexOf(client))));
    } catch {
      return [];
    }
  }

  /** Locks a registration. Undefined if its client is alive. */
  private take(name: string, flags: number): Registration | undefined {
    const path = join(this.path, name);
    let fd: number | undefined;
    const close = (): void => {
      if (fd !== undefined) closeSync(fd);
      fd = undefined;
    };
    const end = (): void => {
      try {
        rmSync(path, { force: true });
      } catch {
        // The next client tries again.
      }
      close();
    };
    try {
      fd = openSync(path, flags | O_RDONLY | O_NOFOLLOW | O_NONBLOCK, 0o600);
      if (tryLock(fd))
        return { client: Buffer.from(name.slice(0, 16), 'hex').toString('latin1'), close, end };
    } catch {
      // On any error, treat the client as alive.
    }
    close();
    return undefined;
  }
}
